"""A simulated substation and its meters, with a known truth."""

"""Whether a bus and its customers keep to the limits of a standard or a contract."""

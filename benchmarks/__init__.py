"""Measurements of harmd. Run one from the checkout, as in `python -m benchmarks.accuracy`."""

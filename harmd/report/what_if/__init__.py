"""`harmd what-if`: loads a period, and presents the answer."""

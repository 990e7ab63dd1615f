"""The answer of `harmd what-if`: as tables, as a page and for the terminal."""

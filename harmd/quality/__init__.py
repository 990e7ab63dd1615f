"""Indices, limits and the classical methods, from what the meters saw. Nothing here does I/O."""

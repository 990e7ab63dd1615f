"""Frames in, results out. Nothing here does I/O or reads a clock."""

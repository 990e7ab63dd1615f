"""Recordings in files.

A reader turns one format into blocks of rows, in whatever order the file has them. `Recording` puts the
rows of all files in time order and hands them on as frames.
"""

from harmd.sources.files.context import Context
from harmd.sources.files.options import ReadOptions
from harmd.sources.files.recording import Recording

__all__ = ["Context", "ReadOptions", "Recording"]

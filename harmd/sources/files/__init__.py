"""Recordings in files.

An `input_file` gives its text, and `layout` finds the table in it. A reader for its format (`frames_csv`,
`waves`, `exports` or `pqdif`) turns that into `rows`, in whatever order the file has them. `Recording` puts
the rows of all files in time order and hands them on as frames.
"""

from harmd.sources.files.context import Context, ReadOptions
from harmd.sources.files.recording import Recording

__all__ = ["Context", "ReadOptions", "Recording"]

"""Recordings of sampled waveforms: COMTRADE, and tables of samples.

`record.load_samples(path, options) -> Samples` gives the whole of one meter's record. `options` are those of
every reader of files.
"""

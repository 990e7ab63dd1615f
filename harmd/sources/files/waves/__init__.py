"""Recordings of sampled waveforms: COMTRADE, and tables of samples. `record` is the way in."""

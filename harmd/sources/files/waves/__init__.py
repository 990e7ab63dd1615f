"""Recordings of sampled waveforms.

`record` is the way in. `comtrade` and `sample_table` each open a file as a record, and `channels` finds each
meter's voltages and currents in it.
"""

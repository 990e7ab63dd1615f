"""Recordings of sampled waveforms.

`record` is the way in. `comtrade` and `sample_table` each open a file as a record, `meanings` says what its
channels are, `channels` finds each meter's among them, and `physics` holds that choice against the samples.
"""

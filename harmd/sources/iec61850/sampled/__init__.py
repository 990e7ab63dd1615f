"""Sampled Values (IEC 61850-9-2): the waveforms that merging units send on a process bus.

`decoding` turns Ethernet frames into each stream's samples, `data_sets` says which channel is which, and
`streams` dates the samples and joins a meter's voltages to its currents. `source` does that for an interface,
and `captures` for a file. Both leave the phasors to `harmd.waveform`.
"""

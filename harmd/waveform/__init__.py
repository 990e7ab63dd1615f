"""From sampled waveforms to readings and impedances. Nothing here does I/O or reads a clock.

`samples` spaces a record's channels evenly, and `phasors` takes their harmonics at the actual frequency. On
these stand `readings`, the windows of IEC 61000-4-7, and `impedance`, which studies single switchings.
"""

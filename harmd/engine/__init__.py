"""From readings to shares. It does no I/O and reads no clock: its only time is that of the readings.

Start at `engine.py`. The folders are the method's steps, in order:

    align      the meters' readings on one time grid, and their sums over a window
    pairs      load steps, who made them, and the noise between them
    impedance  each party's Thevenin equivalent, from the pairs in which it stayed still
    shares     superposition of those equivalents, with intervals
    magnitudes shares for the parties whose meters give no harmonic angles
    alerts     what operators are told

`hindsight.py` works windows out again with what was learnt later. theory.md has the theory as a whole.
"""

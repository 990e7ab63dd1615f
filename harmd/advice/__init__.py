"""What a change to a bus would do, from its measured equivalents. No I/O and no clock.

`equivalents` rebuilds each party's Norton equivalent from stored rows, and `curves` extends its admittance to
any frequency. `circuit` applies the `changes`, `prediction` solves for the new voltage and its shares, and
`cautions` says how far to rely on them.
"""

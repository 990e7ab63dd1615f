"""Shares from meters that give no harmonic angles: theory.md, section 10.

The bus voltage is the sum of the parties' parts, V = (E + sum of s_k) / D. A meter gives the size of its
feeder's part, and the part keeps much the same angle. So the way in which |V| follows each |I_k| gives those
angles, and with them the shares. An incomer's magnitude gives the angles between the feeders as well.

`samples` keeps a minute's means from each meter, whatever its period. `model` is the circuit for given
unknowns, and `fit` finds them, many times over from other starts, priors and resamplings of the data.
`shares` takes a window through all of those fits, whose spread is its interval.
"""

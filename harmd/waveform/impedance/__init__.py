"""Impedances from the switchings in waveform records.

After E. E. Nino Hernandez (2010), whose sections and equations the modules cite. Current flows from the
supply through the meter to the load, so the supply obeys V = E - Z I, and the load I = V / Z + J.

`switchings` finds each one and what it changed, and `transient` gives the same between the harmonics.
`methods` turns changes into impedances, and `contributions` impedances into shares. `study` does all of it
for a meter.
"""

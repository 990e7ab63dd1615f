"""Impedances from the switchings in waveform records.

After E. E. Nino Hernandez (2010), whose sections and equations the modules cite. Current flows from the
supply through the meter to the load, so the supply obeys V = E - Z I, and the load I = V / Z + J.
"""

"""First sizings of what could be installed: enough to ask for a quotation, and not a design.

Voltages are rms from line to neutral. Powers are for all phases together unless an array has a phase axis.
"""

"""First sizings of what could be installed: enough to ask for a quotation, and not a design.

Each device has a module, which leads from its request through its equations to a `SizingSheet`.
Voltages are rms from line to neutral. Powers are for all phases together unless an array has a phase axis.
"""

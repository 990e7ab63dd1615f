"""Finds the A/B pairs: the steady states just before and just after a load step.

A party whose source did not change between A and B has Z = (V_B - V_A) / (I_B - I_A). So a step is found in
the fundamental currents (`steps`), and its pair goes to every party but the one that made it (`comparison`).
The same comparison where nothing switched shows how far the sources drift by themselves, which is the noise
of a pair (`noise`). `search` does all three for each minute.
"""

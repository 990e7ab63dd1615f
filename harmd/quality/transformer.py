"""Winding heat under harmonic current, by equation 5.5 of Grady, Understanding Power System Harmonics.

Resistance at order h is Rdc (1 + h^2 eddy_pu). That overstates the loss at high orders, which is the safe
side. Stray losses in the tank, and triplens that circulate in a delta behind the meter, are not counted.
"""

import math

from harmd.quality.content import Content, ratio


def heating_current_a(content: Content, eddy_pu: float) -> float:
    """The sinusoidal current that would heat the winding as much."""
    return math.sqrt(content.i1_a**2 + (content.ih_a**2 + eddy_pu * content.eddy_a**2) / (1 + eddy_pu))


def capability_pct(content: Content, eddy_pu: float) -> float:
    """The fundamental load of this waveform that gives the rated loss, in percent of the nameplate."""
    return 100 * ratio(content.i1_a, heating_current_a(content, eddy_pu))

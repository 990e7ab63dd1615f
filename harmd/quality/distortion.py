"""Distortion factors: THD and TDD as in IEEE 519, and the K-factor as IEEE C57.110's harmonic loss factor.

They are lower bounds if the meter leaves orders out. The K-factor suffers most, as it weighs by h squared.
"""

from harmd.quality.content import Content, ratio


def thd_pct(harmonics_rms: float, fundamental_rms: float) -> float:
    return 100 * ratio(harmonics_rms, fundamental_rms)


def tdd_pct(harmonics_a: float, demand_a: float) -> float:
    """Against the maximum demand current IL. Unlike a current's THD, it does not swell at light load."""
    return 100 * ratio(harmonics_a, demand_a)


def k_factor(content: Content) -> float:
    """The sum of (h I)^2 over the sum of I^2, which is 1 for a sine."""
    return ratio(content.i1_a**2 + content.eddy_a**2, content.i1_a**2 + content.ih_a**2)

"""What a customer's rectifiers may do, before any pair is seen: theory.md, equation 5.4.

A bridge conducts at known instants, so its admittance within and across orders follows from its build. Over
the usual builds that admittance is between 2 and 12 times its own 5th, per unit, so the 5th that a customer
emits gives the size. The 5th's angle says which builds are likely, and whether a Dy transformer lies between.
Their mean is the prior, the ways in which they differ are its modes, and the pairs choose.

Without angles the size of the 7th against the 5th says which builds are likely.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.bridge import Bridge, response
from harmd.engine.impedance.terms import (
    DIRECT,
    DRIVING_ORDERS,
    MARKER_ORDER,
    MIRRORED,
    RECTIFIER,
    TERMS,
    Terms,
    behind_dy,
)

BUILDS = {  # and how common each is, as a judgement
    Bridge(3, reactance=0.015, choke=0, susceptance=10): 0.08,  # a small drive with no reactor
    Bridge(3, reactance=0.03, choke=0, susceptance=8): 0.14,  # with a line reactor
    Bridge(3, reactance=0.055, choke=0, susceptance=12): 0.14,
    Bridge(3, reactance=0.1, choke=0, susceptance=10): 0.1,  # and its transformer
    Bridge(3, reactance=0.025, choke=0.08, susceptance=8): 0.12,  # a choke in the DC link
    Bridge(3, reactance=0.07, choke=0.1, susceptance=8): 0.08,
    Bridge(3, reactance=0.06, choke=2, susceptance=0): 0.05,  # a smooth direct current
    Bridge(3, reactance=0.02, choke=0, susceptance=0.05): 0.02,  # a slim link, which resonates near the 19th,
    Bridge(3, reactance=0.025, choke=0, susceptance=0.11): 0.015,  # the 12th
    Bridge(3, reactance=0.04, choke=0, susceptance=0.15): 0.01,  # or the 9th
    Bridge(1, reactance=0.01, choke=0, susceptance=10, resistance=0.02): 0.08,  # a power supply
    Bridge(1, reactance=0.03, choke=0, susceptance=8, resistance=0.02): 0.08,
    Bridge(1, reactance=0.08, choke=0, susceptance=10): 0.05,  # with a choke
    Bridge(1, reactance=0.01, choke=0, susceptance=2, resistance=0.05): 0.04,  # an electronic lamp
}
DELAY_SD = 0.08  # radians of fundamental: the load angle of a transformer between the meter and the bridge
DELAY_DOUBT = 0.04  # other sources on the feeder turn its 5th, so the 5th gives the delay no better than this
MODES = 8  # of the builds' differences; what more would add is left to each entry's scatter
UNLIKE_ANY = 0.15  # of an entry's rms over the builds: how far a real rectifier may be from all of them
ANGLES = 24  # the 5th's angle is rounded to so many, which lets the prior be worked out once for each
SEVENTH_SD = 0.35  # of the logarithm of the 7th over the 5th, as other sources on the feeder add to both
SEVENTHS = 0.2, 0.8  # that ratio is held to these, a little beyond the builds' own
SEVENTH_STEP = 0.2  # and its logarithm is rounded to this


class Family(NamedTuple):
    """Arrays are [..., order, term], per siemens of |J5| / V1."""

    mean: Phasors
    modes: Phasors
    scatter: Reals
    likelihood: float  # of the 5th's angle, against that of a source with any angle


def family(terms: Terms, drawn: complex, neutral: bool) -> Family:
    """For a customer that draws this 5th from a clean supply, on the network with or without the neutral."""
    return _family(terms, round(np.angle(drawn) / (2 * np.pi) * ANGLES) % ANGLES, neutral)


def family_without_angles(terms: Terms, source: Phasors, neutral: bool) -> Family:
    """For a customer that draws this [order] `source`, with each order's angles counted from it."""
    fifth, seventh = (np.abs(source[terms.orders == order]).sum() for order in (MARKER_ORDER, 7))
    ratio = np.log(np.clip(seventh / fifth, *SEVENTHS)) if fifth and seventh else np.log(SEVENTHS).mean()
    return _family_without_angles(terms, round(ratio / SEVENTH_STEP), neutral)


@lru_cache(maxsize=128)
def _family_without_angles(terms: Terms, steps: int, neutral: bool) -> Family:
    members, weights = [], []
    for (build, common), dy in product(BUILDS.items(), (False, True)):
        fifth, seventh = np.abs(response(build, np.array([MARKER_ORDER, 7])).current)
        turn = np.exp(-1j * np.angle(response(build, terms.orders).current))
        members.append(
            _member(build, dy, terms, turn * np.abs(behind_dy(terms.orders) if dy else 1), neutral)
        )
        apart = (np.log(seventh / fifth) - steps * SEVENTH_STEP) / SEVENTH_SD
        weights.append(common * np.exp(-0.5 * apart**2))
    return _pooled(terms, members, weights, likelihood=1.0)


@lru_cache(maxsize=128)
def _family(terms: Terms, sector: int, neutral: bool) -> Family:
    orders, members, weights = terms.orders, [], []
    for (build, common), dy in product(BUILDS.items(), (False, True)):
        marker = response(build, np.append(orders, MARKER_ORDER)).current[-1] * (-1 if dy else 1)
        delay = np.angle(np.exp(2j * np.pi * sector / ANGLES) / marker) / MARKER_ORDER
        for doubt in np.sqrt(1.5) * DELAY_DOUBT * np.array([-1, 0, 1]):
            turn = np.exp(1j * orders * (delay + doubt)) * (behind_dy(orders) if dy else 1)
            members.append(_member(build, dy, terms, turn, neutral))
            weights.append(common / 6 * np.exp(-0.5 * (delay / DELAY_SD) ** 2))
    return _pooled(terms, members, weights, sum(weights) * np.sqrt(2 * np.pi) / (MARKER_ORDER * DELAY_SD))


def _member(build: Bridge, dy: bool, terms: Terms, turn: Phasors, neutral: bool) -> Phasors:
    """[order, term]: one build's unknowns, with each order's angles moved by `turn`."""
    current, direct, mirrored, _ = response(build, np.append(terms.orders, MARKER_ORDER))
    driving = np.equal.outer(terms.orders, DRIVING_ORDERS)
    member = np.zeros((len(turn), TERMS), np.complex128)
    if not neutral or (build.phases == 1 and not dy):
        member[:, RECTIFIER] = direct.diagonal()[:-1] * np.abs(turn)
        member[:, DIRECT] = direct[:-1, :-1] * np.outer(turn, turn.conj()) @ driving
        member[:, MIRRORED] = mirrored[:-1, :-1] * np.outer(turn, turn) @ driving
    return np.asarray(member / abs(current[-1]))


def _pooled(terms: Terms, members: list[Phasors], weights: list[float], likelihood: float) -> Family:
    entries = np.array(members) * terms.matrix.any(axis=2)
    weight = np.array(weights) / sum(weights)
    mean = np.tensordot(weight, entries, 1)
    apart = (np.sqrt(weight)[:, None] * (entries - mean).reshape(len(weight), -1)).view(np.float64)
    _, sizes, directions = np.linalg.svd(apart, full_matrices=False)
    modes = np.ascontiguousarray(sizes[:, None] * directions).view(np.complex128).reshape(-1, *mean.shape)
    variance = (np.abs(modes[MODES:]) ** 2).sum(axis=0) / 2
    variance += UNLIKE_ANY**2 * np.tensordot(weight, np.abs(entries) ** 2, 1)
    return Family(mean, modes[:MODES], np.sqrt(variance), float(likelihood))

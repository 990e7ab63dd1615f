"""Stores of made-up spectra, and what the limits make of them."""

import numpy as np

from harmd.config.standards import standards_for
from harmd.core.results import Results, Survey, Thevenin, Window
from harmd.core.site import Bus
from harmd.core.spectrum import FRACTIONS, Spectrum
from harmd.quality.limits.assessment import assess

START = 1772431200.0
WEEK = 1008
VOLTS = 11000 / 3**0.5


def bus(customer=None, **settings):
    works = {"name": "works", "role": "customer", "meter": "works", **(customer or {})}
    return Bus(**{"name": "pcc", "nominal_kv": 11, "party": [works]} | settings)


def spectrum(v_pct=1.0, i_a=1.0, power=np.nan, short_pct=None, seconds=600, volts=VOLTS, order=5):
    """The fundamental, with 100 A, and the 5th. `short_pct` are the 5th's quantiles."""
    short, nothing = np.empty((0, 3, 0)), np.full(3, np.nan)
    if short_pct is not None:
        short = np.broadcast_to(np.reshape(short_pct, (-1, 1, 1)), (len(FRACTIONS), 3, 3))
    v, i, s = (
        np.tile(pair, (3, 1)) for pair in ([volts, volts * v_pct / 100], [100, i_a], [100 * volts, power])
    )
    return Spectrum(
        seconds, 3, np.array([1, order]), v, i, s, 0 * v, nothing, nothing, nothing[:2], short, short
    ).pack()


def results(spectra, first=0):
    timed = [(START + 600 * (first + n + 1), data) for n, data in enumerate(spectra) if data]
    return Results(
        windows=[Window(time, "pcc", 100, 0, 1, "") for time, _ in timed],
        surveys=[Survey(time, "pcc", "works", data) for time, data in timed],
    )


def supply(x_ohm, error_ohm=0.0, status="measured"):
    return [Thevenin(START + 600, "pcc", "utility", "negative", 5, 0, x_ohm, error_ohm, 0, status, 0, 9)]


def judged(site, spectra, supply_rows=()):
    surveys, end = results(spectra).surveys, START + 600 * len(spectra)
    return assess(site, standards_for(site), START, end, lambda _: surveys, supply_rows)


def fifth(site, spectra, supply_rows=(), quantity="voltage", statistic="p95"):
    """The row of the first standard that has one."""
    rows = judged(site, spectra, supply_rows)
    return next(r for r in rows if r[4:7] == (quantity, "L1", "5") and r.statistic.endswith(statistic))

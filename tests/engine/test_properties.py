"""What must hold on any bus."""

import math
from collections import defaultdict
from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest

from harmd import Frames
from harmd.simulator import equipment
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder, Load, Meter, ShuntBank
from tests.engine.running import SITE, attribute, run, without_angles

pytestmark = pytest.mark.filterwarnings("error")

SECONDS = 1200
SMALL = replace(SITE, orders=(1, 3, 5, 7))
SITES = {
    "phasors": SMALL,
    "powers": without_angles(SMALL),
    "one phase": replace(SMALL, wiring="1-phase"),
    "unmetered": replace(SMALL, customers=(SMALL.customers[0], replace(SMALL.customers[1], meter=None))),
}
NUMBERS = ("share_pct", "share_low_pct", "share_high_pct", "voltage_v", "current_a")


@cache
def recording(site):
    simulation = Simulation(SITES[site], seed=11)
    batches = simulation.frames(SECONDS)
    return simulation.bus, batches, attribute(simulation.bus, batches)


def scaled(frames, volts, amperes):
    power = None if frames.power is None else frames.power * volts * amperes
    return replace(frames, voltage=frames.voltage * volts, current=frames.current * amperes, power=power)


def assert_same(results, expected, names=None, volts=1, amperes=1):
    """Every contribution agrees, to a thousandth of a point, once names and units are translated."""
    rows = {(r.time, r.party, r.phase, r.order): r for r in results.contributions}
    assert len(rows) == len(expected.contributions) > 0
    for want in expected.contributions:
        got = rows[want.time, (names or {}).get(want.party, want.party), want.phase, want.order]
        assert got.status == want.status, (got, want)
        for column, unit in zip(NUMBERS, (1, 1, 1, volts, amperes), strict=True):
            assert getattr(got, column) / unit == pytest.approx(getattr(want, column), abs=1e-3), (got, want)


def assert_finite(results):
    for row in (row for table in fields(results) for row in getattr(results, table.name)):
        assert all(math.isfinite(value) for value in row if isinstance(value, float)), row


def share_totals(results):
    totals = defaultdict(float)
    for row in results.contributions:
        if row.share_pct is not None:
            totals[row.time, row.phase, row.order] += row.share_pct
    return totals


@pytest.mark.slow
@pytest.mark.parametrize("site", SITES)
def test_shares_sum_to_100(site):
    bus, _, results = recording(site)
    totals = share_totals(results)
    assert {order for _, _, order in totals} == {"3", "5", "7", "thd"}
    assert len(totals) == 2 * (bus.phases + 1) * 4
    assert totals == pytest.approx(dict.fromkeys(totals, 100))


@pytest.mark.slow
@pytest.mark.parametrize("site", SITES)
def test_renaming_changes_nothing(site):
    bus, batches, expected = recording(site)
    old = [party.name for party in bus.parties]
    names = dict(zip(old, ["Ärzte + Söhne", *old[:-1]], strict=True))  # a customer is now called "utility"
    parties = [p.model_copy(update={"name": names[p.name], "meter": p.meter[::-1]}) for p in bus.parties]
    renamed = bus.model_copy(update={"name": "other", "parties": tuple(parties)})
    assert_same(attribute(renamed, [replace(f, meter=f.meter[::-1]) for f in batches]), expected, names)


@pytest.mark.slow
@pytest.mark.parametrize("site", SITES)
def test_reordering_changes_nothing(site):
    bus, batches, expected = recording(site)
    assert_same(attribute(bus.model_copy(update={"parties": bus.parties[::-1]}), batches[::-1]), expected)


@pytest.mark.slow
@pytest.mark.parametrize("site", ["phasors", "powers"])
@pytest.mark.parametrize(("volts", "amperes"), [(12, 1), (1, 0.01), (0.4 / 11, 30)])
def test_rescaling_changes_nothing(site, volts, amperes):
    bus, batches, expected = recording(site)
    rescaled = bus.model_copy(update={"nominal_kv": bus.nominal_kv * volts})
    results = attribute(rescaled, [scaled(frames, volts, amperes) for frames in batches])
    assert_same(results, expected, volts=volts, amperes=amperes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "owns",
    [
        {"loads": (Load(equipment.LINEAR, 2000),)},
        {"banks": (ShuntBank(1200),)},
        {"banks": (ShuntBank(1200, tuned_order=4.7),)},
    ],
    ids=["linear load", "capacitor bank", "filter"],
)
def test_a_party_with_no_source_gets_no_share(owns, seed):
    site = replace(SMALL, customers=(*SMALL.customers, Feeder("quiet", Meter("quiet-feeder"), **owns)))
    simulation = Simulation(site, seed)
    rows = [r for r in run(simulation, 1800).contributions if (r.party, r.phase) == ("quiet", "all")]
    last = [row for row in rows if row.time == simulation.start + 1800]
    assert len(last) == 4
    for row in last:
        assert abs(row.share_pct) < 2, row
        assert row.share_low_pct <= 0 <= row.share_high_pct, row


def changed(frames, change, columns=("voltage", "current")):
    """Power follows whatever happens to the current."""
    columns = (*columns, "power") if frames.power is not None and "current" in columns else columns
    return replace(frames, **{column: change(getattr(frames, column)) for column in columns})


def overwritten(where, value, **options):
    def change(values):
        values = values.copy()
        values[where] = value
        return values

    return lambda frames: changed(frames, change, **options)


def with_orders(chosen):
    def select(frames):
        kept = {name: getattr(frames, name) for name in ("voltage", "current", "power")}
        kept = {name: values[..., chosen] for name, values in kept.items() if values is not None}
        return replace(frames, orders=frames.orders[chosen], **kept)

    return select


def speckled(values):
    return np.where(np.random.default_rng(5).random(values.shape) < 0.05, np.nan, values)


ODDITIES = {
    "all zeros": overwritten(np.s_[:], 0),
    "all NaN": overwritten(np.s_[:], np.nan),
    "constant": lambda frames: changed(frames, lambda values: np.repeat(values[:1], len(values), axis=0)),
    "noiseless steps": lambda frames: changed(
        frames, lambda values: values[np.arange(len(values)) // 25 * 25]
    ),
    "zero current": overwritten(np.s_[:], 0, columns=("current",)),
    "no current": overwritten(np.s_[:], np.nan, columns=("current",)),
    "zero harmonics": overwritten(np.s_[..., 1:], 0),
    "zero harmonic voltage": overwritten(np.s_[..., 1:], 0, columns=("voltage",)),
    "zero fundamental current": overwritten(np.s_[..., 0], 0, columns=("current",)),
    "no readings": lambda frames: frames[:0],
    "one reading": lambda frames: frames[:1],
    "two readings": lambda frames: frames[:2],
    "NaN for a while": overwritten(np.s_[20:80], np.nan),
    "NaN in one order": overwritten(np.s_[50:, :, 2], np.nan),
    "NaN here and there": lambda frames: changed(frames, speckled),
    "an infinite value": overwritten(np.s_[50, 0, 2], np.inf),
    "a huge value": overwritten(np.s_[50, 0, 2], 3.4e38),
    "a value whose square overflows": overwritten(np.s_[50, 0, 2], 1e200),
    "huge currents": lambda frames: scaled(frames, 1, 1e30),
    "tiny currents": lambda frames: scaled(frames, 1, 1e-30),
    "a phase is NaN": overwritten(np.s_[:, 2], np.nan),
    "one phase of three": lambda frames: changed(frames, lambda values: values[:, :1]),
    "the fundamental is NaN": overwritten(np.s_[..., 0], np.nan),
    "no fundamental": with_orders(np.s_[1:]),
    "only order 1": with_orders(np.s_[:1]),
    "magnitudes": lambda f: Frames.from_magnitudes(f.meter, f.time, f.orders, abs(f.voltage), abs(f.current)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("meters", "site"),
    [((0, 1, 2), "phasors"), ((0,), "powers"), ((1,), "phasors")],
    ids=["every meter", "incomer without angles", "feeder"],
)
@pytest.mark.parametrize("oddity", ODDITIES)
def test_odd_readings_give_finite_rows(oddity, meters, site):
    bus, batches, _ = recording(site)
    batches = [ODDITIES[oddity](f[:100]) if at in meters else f[:100] for at, f in enumerate(batches)]
    results = attribute(bus, batches, live=True)
    assert_finite(results)
    assert results.windows or max(map(len, batches)) <= 2


def test_a_feeder_that_reads_no_harmonic_voltage_for_a_long_time():
    bus, (incomer, feeder, other), _ = recording("phasors")
    assert_finite(attribute(bus, [incomer, ODDITIES["zero harmonic voltage"](feeder), other]))

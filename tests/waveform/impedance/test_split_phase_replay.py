"""The engine on a split-phase service, from samples of a circuit that is solved in the time domain."""

import numpy as np
import pytest

from tests.waveform.impedance.circuits import (
    GROUND,
    STEPS_PER_CYCLE,
    Branch,
    solve,
    source,
    supply,
    write_csv,
)
from tests.waveform.impedance.commands import SITE, harmd, ohms, rows
from tests.waveform.impedance.sites import HZ, at_order

pytestmark = pytest.mark.slow

SELF, MUTUAL = 0.1093 + 0.066j, 0.0552 + 0.0277j  # Nino's Table 3-2
SAMPLES_PER_CYCLE, SOLVED_CYCLES, HELD_CYCLES, ROUNDS = 32, 4, 240, 4
ORDERS = 3, 5, 7


def solved(customer_distorts):
    """The voltages and currents, [channel, cycle, sample], as an appliance on each leg goes on and off."""

    def appliance(leg, closed):
        sign = (1, -1)[leg]
        drawn = {1: 14 * np.exp(-0.3j), 3: 6 * np.exp(2.6j), 5: 4 * np.exp(0.5j), 7: 2.5 * np.exp(-2j)}
        forced = {h: sign * amps for h, amps in drawn.items() if h == 1 or customer_distorts}
        return Branch(leg, GROUND, forced=forced, closed=tuple(SOLVED_CYCLES * n + 0.3 for n in closed))

    lines = supply(SELF, source(122, 2, {3: 0.008, 5: 0.015, 7: 0.005}))
    loads = Branch(0, GROUND, 25 + 3j), Branch(1, GROUND, 40 + 2j)
    branches = *lines, *loads, appliance(0, (0, 2)), appliance(1, (1, 3))
    v, i = solve(branches, 4 * SOLVED_CYCLES, HZ, MUTUAL * (1 - np.eye(2)))
    return np.vstack([v, i[:2]])[:, :: STEPS_PER_CYCLE // SAMPLES_PER_CYCLE].reshape(4, -1, SAMPLES_PER_CYCLE)


def played(cycles):
    """Holds the last cycle of each state."""
    holds = np.tile([1] * (SOLVED_CYCLES - 1) + [HELD_CYCLES], 4)
    return np.tile(np.repeat(cycles, holds, axis=1), (ROUNDS, 1))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("house")
    values = played(solved(True)).reshape(4, -1)
    values += np.random.default_rng(1).normal(0, 0.03, values.shape)
    write_csv(folder / "wave.csv", values[:2], values[2:], SAMPLES_PER_CYCLE * HZ)
    (folder / "site.toml").write_text(SITE)
    done = harmd("replay", folder / "wave.csv", "--config", folder / "site.toml", "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize(("component", "z"), [("zero", SELF + MUTUAL), ("alpha", SELF - MUTUAL)])
@pytest.mark.parametrize("order", ORDERS)
def test_the_supply_impedances(out, component, z, order):
    row = rows(out / "thevenin.csv", party="utility", component=component, order=str(order))[-1]
    miss = abs(ohms(row) - at_order(z, order))
    print(miss / abs(at_order(z, order)), row)
    assert row["status"] == "measured"
    assert miss < min(0.02 * abs(at_order(z, order)), float(row["z_err_ohm"]))


def test_the_shares_are_those_of_superposition(out):
    both, alone = (np.fft.rfft(played(solved(distorts))[:2]) for distorts in (True, False))
    for order in ORDERS:
        v, part = both[..., order], alone[..., order]
        for phase, legs in (("L1", [0]), ("L2", [1]), ("all", [0, 1])):
            truth_pct = 100 * np.vdot(v[legs], part[legs]).real / np.vdot(v[legs], v[legs]).real
            (row,) = rows(out / "contributions.csv", party="utility", phase=phase, order=str(order))
            print(truth_pct, row)
            assert float(row["share_pct"]) == pytest.approx(truth_pct, abs=2)
            assert float(row["share_low_pct"]) < truth_pct < float(row["share_high_pct"])

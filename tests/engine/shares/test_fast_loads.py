"""An arc furnace beside a tuned bank, solved each second and read every three. It rests every half hour."""

import numpy as np
import pytest
from scipy.signal import lfilter

from harmd.core.frames import Frames
from harmd.core.site import Bus, Party
from tests.engine.running import attribute

pytestmark = pytest.mark.slow

START, SECONDS = 1_800_000_000.0, 7200
ORDERS = np.array([1, 5, 7])
NAMES = ("utility", "steel", "mill")
PARTIES = tuple(Party(name=n, role=n if n == "utility" else "customer", meter=n) for n in NAMES)
BUS = Bus(name="pcc", nominal_kv=33, wiring="3-wire", party=PARTIES)
BANK_S = 0.88 * 0.007 / (0.007 + 1j * (0.12 * ORDERS - 1 / ORDERS))


def solve(rng):
    """The voltage, each meter's current, and the voltage of the furnace alone, as [second, order]."""
    time = np.arange(SECONDS)[:, None]

    def wander(time_constant_s):
        keep = np.exp(-1 / time_constant_s)
        white = rng.normal(size=(SECONDS, 3, 2)) @ [1, 1j] * (ORDERS > 1)
        return lfilter([np.sqrt((1 - keep**2) / 2)], [1, -keep], white, axis=0)

    melts, drives = time % 1800 < 1200, time % 340 < 170
    admittance = [
        1 / (0.1 + 1.5j * ORDERS) + 0 * time,
        BANK_S + 0.002 + melts * 0.016 / (0.75 + 0.6j * ORDERS),
        (0.004 + 0.0015 * drives * (ORDERS == 1)) / (1 + 0.1j * ORDERS),
    ]
    sources = [
        admittance[0] * np.array([19050, 70j, 50]) * (1 + 0.02 * wander(200)),
        melts * np.array([0, 14, 9j]) * (0.4 + 0.9 * wander(1)),
        drives * np.array([0, -6j, 3]) * (1 + 0.02 * wander(200)),
    ]
    sources[1][:, 0] = 30 * melts[:, 0] * wander(1)[:, 1].real  # an arc's load swings too, by a tenth
    voltage = sum(sources) / sum(admittance)
    currents = [y * voltage - j for y, j in zip(admittance, sources, strict=True)]
    return voltage, [-currents[0], *currents[1:]], sources[1] / sum(admittance)


def replay(kind):
    """The results, and the furnace's true shares as [window, order]."""
    rng = np.random.default_rng(1)
    voltage, currents, alone = solve(rng)
    turn = np.exp(1j * ORDERS * (np.radians([0, -120, 120])[:, None] - np.angle(voltage[:, None, :1])))

    def read(signal):
        ticks = (signal[:, None] * turn).reshape(-1, 3, 3, len(ORDERS))
        ticks = ticks + 1e-5 * np.abs(signal).max() * (rng.normal(size=(*ticks.shape, 2)) @ [1, 1j])
        if kind == "snapshot":
            return ticks[:, -1]
        return np.sqrt((np.abs(ticks) ** 2).mean(axis=1)) * np.exp(1j * np.angle(ticks.mean(axis=1)))

    time = START + np.arange(3, SECONDS + 1, 3)
    frames = [
        Frames.from_phasors(name, time, ORDERS, read(voltage), read(current))
        for name, current in zip(NAMES, currents, strict=True)
    ]
    own, whole = ((part * voltage.conj()).real.reshape(-1, 600, 3).sum(axis=1) for part in (alone, voltage))
    return attribute(BUS, frames), 100 * own / whole


# Snapshots do not rule an rms meter out, so their intervals also hold its answer.
@pytest.mark.parametrize(("kind", "largest_width"), [("rms", 11), ("snapshot", 33)])
def test_a_furnace_gets_its_true_share_from_either_kind_of_meter(kind, largest_width):
    results, truth = replay(kind)
    rows = [
        (
            truth[round((r.time - START) / 600) - 1, 1 + (r.order == "7")],
            r.share_pct,
            r.share_low_pct,
            r.share_high_pct,
        )
        for r in results.contributions
        if (r.party, r.phase) == ("steel", "all") and r.order.isdigit() and r.time > START + 1800
    ]
    true, share, low, high = np.array([row for row in rows if row[0]]).T
    assert len(true) == 12
    assert np.abs(share - true).mean() < 2
    assert np.mean((low <= true) & (true <= high)) > 0.9
    assert (high - low).mean() < largest_width


def test_its_bank_is_measured_while_it_rests():
    results, _ = replay("rms")
    row = next(
        r for r in reversed(results.thevenin) if (r.party, r.order, r.component) == ("steel", 5, "negative")
    )
    assert complex(row.r_ohm, row.x_ohm) == pytest.approx(1 / (BANK_S[1] + 0.002), rel=0.05)
    assert row.z_err_ohm < 0.1 * row.x_ohm
    assert {pair.reason for pair in results.pairs if pair.used_for == "steel"} == {
        "",
        "its own harmonics changed too fast",
    }

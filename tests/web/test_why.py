"""The view "Why this figure?", on a circuit whose phasors are known."""

import cmath
import math
import re

import numpy as np
import pytest

from harmd.core.results import Pair, Results, Survey, Thevenin
from harmd.core.spectrum import Spectrum
from harmd.core.superposition import Equivalent, superpose
from harmd.report.archive import Archive
from harmd.web.why import explain
from tests.web.rows import AWKWARD, NOON, bus, closed, row, shares, words
from tests.web.test_server import get

CIRCUIT = {
    "utility": Equivalent(0.3 + 4j, 30 + 40j),
    AWKWARD: Equivalent(30 + 20j, 500 + 300j),
    "works": Equivalent(60 - 40j, -150 + 250j),
}
PARTS = superpose(CIRCUIT)
BUS_V = sum(part.voltage_v for part in PARTS.values())
BUS = bus(customers=(AWKWARD, "works"))


def known_window(basis="angles", off_pct=0):
    """As the meters read it: the incomer's current flows into the bus."""
    rows = [row(name, part.share_pct + off_pct, basis=basis) for name, part in PARTS.items()]
    results = closed([*rows, row("unmetered", 0, basis=basis)])
    for name, (z, e) in CIRCUIT.items():
        current = (BUS_V - e) / z * (-1 if name == "utility" else 1)
        v, i, power = (np.full((3, 1), x) for x in (abs(BUS_V), abs(current), BUS_V * current.conjugate()))
        none = np.empty((0, 3, 2))
        spectrum = Spectrum(600, 3, np.array([5]), v, i, power, 0 * v, v[:, 0], i[:, 0], i[0], none, none)
        results.surveys.append(Survey(NOON, "pcc", name, spectrum.pack()))
        status, steps = ("assumed", 0) if name == "works" else ("measured", 2)
        if basis != "magnitudes":
            results.thevenin += [
                Thevenin(NOON, "pcc", name, "negative", 5, z.real, z.imag, 0.25, 1, status, 1, steps),
                Thevenin(NOON, "pcc", name, "positive", 5, 777, 777, 1, 1, status, 1, steps),
            ]
    results.pairs = [
        Pair(NOON - 90, "pcc", AWKWARD, "utility", True, "", 12.5),
        Pair(NOON - 60, "pcc", "works", "utility", False, "its sides are not steady", 66.6),
        Pair(NOON - 30, "pcc", AWKWARD, "works", True, "", 55.5),  # since dropped
        Pair(NOON + 60, "pcc", "works", "utility", True, "", 88.8),
    ]
    return results


async def why(start, party=AWKWARD, **query):
    status, html = await get(await start(BUS), **{"why": party, "order": 5} | query)
    assert "<b>A&" not in html
    assert not re.search(r"[a-z]\.[A-Z]", words(html)), "two sentences run together"
    return status, words(html)


def test_the_arrows_are_the_parties_voltages_and_end_at_the_bus_voltage(store):
    store.write(known_window())
    with Archive(store.path) as archive:
        diagram = explain(archive, BUS, {"why": "works", "order": "5"}).diagram
    assert [arrow.row.party for arrow in diagram.arrows] == ["works", "utility", AWKWARD, "unmetered"]
    for arrow in diagram.arrows[:3]:
        true = PARTS[arrow.row.party].voltage_v / BUS_V
        assert (arrow.tip - arrow.tail).conjugate() / diagram.scale == pytest.approx(100 * true, abs=1e-3)
        assert arrow.angle_deg == pytest.approx(math.degrees(cmath.phase(true)), abs=1e-3)
    assert diagram.arrows[0].tail == diagram.origin
    assert diagram.arrows[-1].tip == pytest.approx(diagram.origin + 100 * diagram.scale, abs=1e-3)


async def test_it_gives_the_impedances_and_only_the_load_steps_that_were_used_by_then(start, store):
    store.write(known_window())
    _, text = await why(start, "works")
    assert "utility 4.01 Ω ± 0.25 Ω measured 2 0.300 Ω 4.00 Ω" in text
    assert "works 72.1 Ω ± 0.25 Ω assumed 0 60.0 Ω -40.0 Ω" in text
    assert f"The current of {AWKWARD} changed by 12.5 A." in text
    assert "No load step has measured it yet" in text
    assert not any(other in text for other in ("55.5", "66.6", "88.8", "777", "No phasor diagram", "P and Q"))


@pytest.mark.parametrize(
    ("window", "said", "has_arrows"),
    [
        (known_window("powers"), "but not their angles to the fundamental", True),
        (known_window("magnitudes"), "gives magnitudes alone, so the angles are not known", False),
        (known_window(off_pct=15), "do not give them closely enough", False),
        (Results(live=known_window().contributions), "A rolling window stores no impedances", False),
    ],
)
async def test_it_says_what_cannot_be_drawn(start, store, window, said, has_arrows):
    store.write(window)
    _, text = await why(start, window="2026-03-02T12:00:00Z")
    assert said in text
    assert ("Each numbered arrow" in text) == ("°" in text) == has_arrows


async def test_a_rolling_share_leads_to_the_last_full_window_and_says_so(start, store):
    store.write(known_window())
    store.write(Results(live=[row(AWKWARD, 12, time=NOON + 180)]))
    _, text = await why(start, window="2026-03-02T12:03:00Z")
    assert "In the rolling window ending 2026-03-02 12:03 UTC the share is 12 %" in text
    assert f"The share of {AWKWARD} is {PARTS[AWKWARD].share_pct:.0f} % of it" in text


async def test_a_share_of_the_thd_is_split_by_order_and_an_unknown_one_has_no_diagram(start, store):
    store.write(closed(shares(AWKWARD)))
    _, text = await why(start, order="thd")
    assert "5 2.4 % 83 % 61 % 57 to 65 50.4 % 7 1.1 % 17 % 40 % 36 to 44 6.9 %" in text
    _, text = await why(start, order=11)
    assert f"The share of {AWKWARD} is unknown" in text
    assert "add up" not in text


@pytest.mark.parametrize(
    ("query", "status", "said"),
    [
        ({"why": "nobody"}, 404, 'no share of "nobody"'),
        ({"order": "x"}, 404, "for order x"),
        ({"phase": "L9"}, 404, "phase L9"),
        ({"window": "2026-03-01T12:00:00Z"}, 404, "ends at 2026-03-01T12:00:00Z"),
        ({"window": "noon"}, 400, "must be a time such as"),
        ({"window": "2026-03-02T12:00"}, 400, "must be a time such as"),
        ({"window": "0001-01-01T00:00+09:00"}, 400, "must be a time such as"),
    ],
)
async def test_a_wrong_address_is_explained(start, store, query, status, said):
    store.write(known_window())
    found, text = await why(start, **query)
    assert found == status
    assert said in text

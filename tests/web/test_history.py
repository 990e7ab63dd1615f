import sys
from zoneinfo import ZoneInfo

import aiohttp
import numpy as np
import pytest

from harmd.core.results import Results
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.report.statistics import period_statistics
from harmd.web.history import address_time, moves, read_history
from tests.web import crowd
from tests.web.rows import NOON, bus, closed, row, shares, words
from tests.web.test_server import get


@pytest.mark.parametrize("order", ["5", "17"])
@pytest.mark.parametrize("windows", [72, 1001])
def test_the_stores_sums_are_the_reports_even_for_former_parties(store, order, windows):
    crowd.fill(store)
    uneven = crowd.window(73, NOON + 600 * 73)
    rows = [each._replace(coverage_pct=20.0 + n % 13) for n, each in enumerate(uneven.contributions)]
    rows[13] = rows[13]._replace(share_low_pct=None)
    store.write(Results(uneven.windows, rows))
    period = Period(NOON, NOON + 600 * windows)
    with Archive(store.path) as archive:
        found = read_history(archive, bus(), period, order, "all")
        expected = period_statistics(archive, "pcc", period).orders[order]
    assert found.parties.keys() == expected.parties.keys() == set(crowd.PARTIES)
    np.testing.assert_allclose(found.levels_pct(), expected.levels_pct())
    for party, tally in expected.parties.items():
        np.testing.assert_allclose(found.parties[party].course(), tally.course())
        np.testing.assert_allclose(found.parties[party].measured, tally.measured)
        np.testing.assert_allclose(found.part_pct(party), expected.part_pct(party))


async def test_a_phase_has_its_own_figures_and_an_open_period_gains_new_windows(start, store):
    address, query = await start(), {"phase": "L2", "from": "2026-03-02", "to": "2026-03-02"}
    for time, share, mean in ((NOON, 90, 90), (NOON + 600, 70, 80)):
        own = [row("works", share, phase="L2", time=time), row("utility", 100 - share, phase="L2", time=time)]
        store.write(closed([*shares(time=time), *own]))
        sentence = words((await get(address, **query))[1]).partition("Over this period, phase L2.")[2][:150]
        assert f"works causes {mean} %" in sentence


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ((40, 48), [(32, 40), (48, 56), (43, 45), (28, 60)]),
        ((0, 100), [None, None, (37, 62), None]),
        ((98, 99), [(97, 98), (99, 100), None, (96, 100)]),
        ((200, 208), [(92, 100), None, (98, 100), (68, 100)]),
    ],
)
def test_the_buttons_stay_within_the_store(shown, expected):
    def period(ends):
        return ends and Period(NOON + 600 * ends[0], NOON + 600 * ends[1])

    assert list(moves(period(shown), period((0, 100))).values()) == list(map(period, expected))


def test_an_address_names_the_offset_only_in_the_hour_that_occurs_twice():
    change = 1761440400  # 2025-10-26T01:00Z
    times = [address_time(change + 3600 * hours, ZoneInfo("Europe/Berlin")) for hours in (-1, 0, 1)]
    assert times == ["2025-10-26T02:00+02:00", "2025-10-26T02:00+01:00", "2025-10-26T03:00"]


async def test_the_chart_library_is_served_without_being_imported(start):
    async with aiohttp.request("GET", f"{await start()}static/plotly.min.js") as reply:
        assert b"plotly.js v" in (await reply.read())[:100]
    assert "plotly" not in sys.modules

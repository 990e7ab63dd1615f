"""The section "When?"."""

import re
from datetime import UTC, datetime
from html import unescape
from zoneinfo import ZoneInfo

import aiohttp
import pytest

from harmd.core.results import Results
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.web import pages, when
from tests.web.rows import NOON, closed, row, shares, words
from tests.web.test_server import get

EVER = Period(0, 4e9)


def pattern(store, zone="UTC", order="5", phase="all", period=EVER):
    with Archive(store.path) as archive:
        return when.week_pattern(archive, "pcc", ["stadium", "works"], period, order, phase, ZoneInfo(zone))


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_each_window_counts_in_its_local_hour_when_the_clocks_change(store, zone):
    start, results, expected = datetime(2026, 3, 27, tzinfo=UTC).timestamp(), Results(), {}
    for n in range(1, 10 * 144):
        middle = datetime.fromtimestamp(start + 600 * n - 300, ZoneInfo(zone))
        hour = 24 * middle.weekday() + middle.hour
        expected[hour] = expected.get(hour, 0) + 1
        results.extend(closed([row("stadium", hour, time=start + 600 * n)]))
    store.write(results)
    hours = pattern(store, zone).parties["stadium"]
    assert {hour: mean.windows for hour, mean in hours.items()} == expected
    assert [mean.share_pct for mean in hours.values()] == pytest.approx(list(hours))


def test_an_hour_weighs_its_windows_by_level_and_heeds_order_phase_and_period(store):
    for n, (share, level, status) in enumerate(
        [(100, 1, "measured"), (-20, 3, "assumed"), (None, 9, "unknown")]
    ):
        at = {"time": NOON + 600 * (n + 1), "level": level}
        others = [row("stadium", 7, order="7", **at), row("stadium", 11, phase="L2", **at)]
        store.write(closed([row("stadium", share, status=status, **at), row("works", None, **at), *others]))
    assert pattern(store).parties == {"stadium": {12: pytest.approx((2, 5**0.5, -8, False))}}
    assert pattern(store).highest_pct == pytest.approx(0.08 * 5**0.5)
    assert pattern(store).highest_windows == {"stadium": NOON + 600}
    assert pattern(store, order="7").parties["stadium"][12].share_pct == pytest.approx(7)
    assert pattern(store, phase="L2").parties["stadium"][12].share_pct == pytest.approx(11)
    assert pattern(store, period=Period(NOON, NOON + 600)).parties == {"stadium": {12: (1, 1, 100, True)}}
    assert pattern(store, period=Period(0, 600)).parties == {}


@pytest.fixture
def sums(monkeypatch):
    calls, real = [], when.week_pattern
    monkeypatch.setattr(when, "week_pattern", lambda *given: calls.append(given) or real(*given))
    return calls


async def test_a_refresh_sums_nothing_until_a_window_is_added(start, store, sums):
    store.write(closed(shares()))
    address = await start(site={"time_zone": "Asia/Tokyo"})
    for _ in range(3):
        _, html = await get(address)
    assert "Highest on Monday, 20:00 to 21:00: 1.46 % of the fundamental" in words(html)
    assert len(sums) == 1
    store.write(closed(shares(time=NOON + 600)))
    assert "Monday 21:00 to 22:00" in (await get(address))[1]
    assert len(sums) == 2


async def test_a_long_period_is_summed_apart_from_the_page(start, store, sums, monkeypatch):
    monkeypatch.setattr(pages, "MOST_SHARES_IN_PAGE", 3)
    store.write(closed(shares()))
    address = await start()
    _, html = await get(address, hours=8760)
    assert "?hours=8760&amp;when=alone&amp;order=5" in html
    assert sums == []
    _, html = await get(address, hours=8760, when="alone", order=5)
    assert "Highest on Monday, 11:00 to 12:00: 1.46 %" in words(html)
    assert "page.js" not in html


async def test_a_partys_highest_window_is_explained_and_leads_to_its_neighbours_and_back(start, store):
    for n, share in enumerate((20, 70, 30)):
        store.write(
            closed([row("works", share, time=NOON + 600 * n, phase=phase) for phase in ("all", "L2")])
        )
    address = await start()

    async def follow(html, label):
        link = unescape(re.search(rf'href="([^"]*)">{label}', html)[1])
        async with aiohttp.request("GET", address + link) as reply:
            return link, await reply.text()

    _, html = await follow((await get(address, hours=168, phase="L2"))[1], "Explain its highest")
    assert "The share of works is 70 %" in words(html)
    _, html = await follow(html, "Later")
    assert "The share of works is 30 %" in words(html)
    assert "Later" not in html
    assert (await follow(html, "Back to"))[0] == "?hours=168&phase=L2&order=5&bus=pcc"

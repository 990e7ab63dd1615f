"""The table of buses."""

import csv
import io
import re
import time
from html import unescape

import pytest

from harmd.core.results import Results, Window
from harmd.store.schema import COMPLIANCE
from tests.web import fleet
from tests.web.rows import AWKWARD, NOON, bus, words
from tests.web.test_server import get


def lines(page):
    """Each line's words, by bus, in the table's order."""
    rows = page.partition("<tbody>")[2].partition("</tbody>")[0].split("<tr>")[1:]
    return {unescape(re.search("<bdi>(.*?)</bdi>", row)[1]): words(row) for row in rows}


async def test_a_line_has_the_limit_the_contributor_the_trend_and_the_alerts(start, store):
    fleet.fill(store, time.time() // 600 * 600)
    _, page = await get(await start(*fleet.BUSES))
    found = lines(page)
    assert list(found) == ["bus 10", AWKWARD, "bus 9", "new"]
    assert found["bus 10"] == (
        "bus 10 11 kV 120 % of the limit fail Order 5: 3.6 % against 3 %, IEEE 519 1.2 % 5th harmonic "
        "stadium 55 % between 51 and 59 % steady 2.1 %, was 2.0 % 1 alert Contribution shift: stadium good"
    )
    assert f"{AWKWARD} 70 %" in found[AWKWARD]
    assert ("rising" in found[AWKWARD], "falling" in found["bus 9"]) == (True, True)
    assert found["new"] == "new 11 kV not assessed unknown unknown needs two days none no results yet"
    assert "1 failing a voltage limit · 1 without a verdict · 2 with active alerts" in words(page)
    assert "<b>A&B" not in page


@pytest.mark.parametrize(
    ("sort", "order"),
    [
        ("bus", [AWKWARD, "bus 9", "bus 10", "new"]),
        ("limit", ["bus 9", AWKWARD, "bus 10", "new"]),
        ("-level", ["bus 9", AWKWARD, "bus 10", "new"]),
        ("share", ["bus 10", AWKWARD, "bus 9", "new"]),
        ("-trend", [AWKWARD, "bus 10", "bus 9", "new"]),
        ("-alerts", [AWKWARD, "bus 10", "bus 9", "new"]),
        ("health", ["new", AWKWARD, "bus 9", "bus 10"]),  # the others' results are old
    ],
)
async def test_the_address_sorts_the_table_and_its_file(start, store, sort, order):
    fleet.fill(store)
    address = await start(*fleet.BUSES)
    assert list(lines((await get(address, sort=sort))[1])) == order
    _, text = await get(address + "api/v1/buses", format="csv", sort=sort)
    assert [row["bus"] for row in csv.DictReader(io.StringIO(text))] == order


async def test_an_unknown_column_is_explained(start):
    status, page = await get(await start(*fleet.BUSES), sort="colour")
    assert (status, "must be one of: bus, limit" in page) == (400, True)


async def test_health_names_each_buss_own_faults(start, store, health):
    fleet.fill(store, time.time() // 600 * 600)
    health["meters"] = {p.meter: {"age_s": 1.0} for each in fleet.BUSES for p in each.parties}
    health["meters"] |= {"bus 9-0": {"age_s": 9000.0}, "bus 9-1": {"age_s": None}}
    health["problems"] = ['bus "bus 10": it failed']
    found = lines((await get(await start(*fleet.BUSES), sort="-health"))[1])
    assert list(found) == ["bus 9", "bus 10", "new", AWKWARD]
    assert found["bus 9"].endswith("2 of 3 meters silent")
    assert found["bus 10"].endswith("fault reported")
    assert found[AWKWARD].endswith("good")


@pytest.mark.parametrize(
    ("verdict", "shown"), [("insufficient", "50 % of the limit pass"), ("fail", "limit fail")]
)
async def test_the_rest_of_a_replay_does_not_hide_its_last_whole_week(start, store, verdict, shown):
    fleet.fill(store)
    week = store.latest(COMPLIANCE, "bus 9")[0]
    rest = week._replace(start=NOON, time=NOON + 86400, statistic="part_week_p95", verdict=verdict)
    store.write(Results(compliance=[rest]))
    address = await start(*fleet.BUSES)
    assert shown in lines((await get(address))[1])["bus 9"]
    page = words((await get(address, bus="bus 9"))[1])
    assert ("weekly 95th percentile" in page, "Part week" in page) == (True, True)


async def test_a_night_is_not_compared_with_a_whole_day(start, store):
    store.write(Results([Window(NOON - 600 * n, "a", 100.0, 0.0, 1 + n, "") for n in reversed(range(200))]))
    assert "needs two days" in lines((await get(await start(bus("a"), bus("b"))))[1])["a"]

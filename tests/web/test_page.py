import asyncio
import threading

import pytest

from harmd.core.results import Indices, Results, Survey, Window
from harmd.web import history
from harmd.web.history import read_history
from tests.quality.test_indices import balanced
from tests.web import crowd
from tests.web.rows import AWKWARD, NOON, bus, closed, shares, words
from tests.web.test_server import get


async def test_the_page_has_pairs_alerts_meters_and_mutes_in_the_sites_zone(start, store, health, tmp_path):
    crowd.fill(store)
    health["meters"] = {"pcc-7": {"age_s": 7300, "readings": 1200, "dropped": {"late": 3}}}
    mute = {"party": "bakery", "until": "2999-01-01T00:00:00Z", "reason": "new CTs"}
    address = await start(
        crowd.BUS, site={"time_zone": "Asia/Kolkata", "mute": [mute], "state_dir": tmp_path}
    )
    text = words((await get(address))[1])
    for expected in (
        "Window ending 2026-03-03 05:30 IST",
        "3 active alerts Silent meter: bakery; Contribution shift: stadium, 5th harmonic",
        "rejected hospital stepped by 77.7 A Not used: the readings before or after it are not steady.",
        f"cleared Wiring: {AWKWARD}",
        "pcc-7 silent bakery 2 hours ago 0 % 1,200 3 late",
        "pcc-0 not heard",
        "in force All alerts about bakery until 2999-01-01 05:30 IST: new CTs",
    ):
        assert expected in text
    _, answer = await get(address + "api/v1/shares")
    assert [alert["kind"] for alert in answer["alerts"]] == [
        "silent_meter",
        "contribution_shift",
        "resonance",
    ]


@pytest.mark.parametrize(
    ("query", "status", "expected"),
    [
        ({"order": "thd", "hours": "6"}, 200, "Total distortion (THD) in percent"),
        ({"order": "49"}, 200, "Nothing to draw"),
        ({"order": "x"}, 400, "from 2 to 50"),
        ({"hours": "9999"}, 400, "one of: 6, 24, 168"),
    ],
)
async def test_the_order_and_the_span_can_be_chosen(start, store, query, status, expected):
    store.write(closed(shares()))
    found, page = await get(await start(), **query)
    assert (found, expected in words(page)) == (status, True)


async def test_history_is_read_off_the_event_loop_and_once_for_each_window(start, store, monkeypatch):
    threads = []

    def watched(*arguments, **options):
        threads.append(threading.current_thread())
        return read_history(*arguments, **options)

    monkeypatch.setattr(history, "read_history", watched)
    address = await start()
    for time in (NOON, NOON + 600):
        store.write(closed(shares(time=time)))
        await asyncio.gather(*(get(address) for _ in range(4)))
    assert len(threads) == 2
    assert threading.current_thread() not in threads


async def test_without_shares_the_page_and_the_api_give_what_was_measured(start, store):
    name, party = bus().name, bus().parties[-1].name
    measured = balanced([1, 5], [6350, 127], [100, -2])
    store.write(
        Results(
            windows=[Window(NOON, name, 0, 0, 2.0, "")],
            surveys=[Survey(NOON, name, party, measured.pack())],
            indices=[Indices(NOON, name, party, "all", 100, 1, 5, k_factor=1.23)],
        )
    )
    address = await start()
    page = words((await get(address))[-1])
    assert "K-factor 1.23" in page and "-762 to bus" in page
    assert "1.23" in str((await get(f"{address}api/v1/rows/indices"))[-1])


@pytest.mark.parametrize(("orders", "is_said"), [("3-25 odd", True), ("2-4, 6-50", True), ("2-40", False)])
async def test_a_thd_of_some_orders_says_which(start, store, orders, is_said):
    results = closed(shares())
    results.windows[:] = [window._replace(thd_orders=orders) for window in results.windows]
    store.write(results)
    assert (f"Its orders are {orders}." in words((await get(await start()))[1])) == is_said

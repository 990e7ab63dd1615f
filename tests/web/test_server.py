import re
import time
from urllib.parse import urlsplit

import aiohttp
import pytest

from harmd.clock import iso
from harmd.core.errors import RunError
from harmd.core.results import Results, Thevenin, Window
from tests.web.rows import NOON, SENTENCE, bus, closed, row, shares


async def get(address, **query):
    async with aiohttp.request("GET", address, params=query) as reply:
        return reply.status, await (reply.json() if reply.content_type.endswith("json") else reply.text())


async def test_health_fails_only_a_strict_probe_when_degraded(start, health):
    address = await start()
    assert address.startswith("http://127.0.0.1:")
    assert await get(address + "healthz", strict="") == (200, {"status": "ok"})
    health["status"] = "degraded"
    assert await get(address + "healthz") == (200, {"status": "degraded"})
    assert await get(address + "healthz", strict="") == (503, {"status": "degraded"})
    health["problems"] = ["meter <a>: no reading"]
    assert "The daemon reports a fault. meter &lt;a&gt;: no reading" in (await get(address))[1]


async def test_shares_come_with_their_sentence(start, store):
    store.write(closed(shares()))
    _, answer = await get(await start() + "api/v1/shares")
    assert (answer["sentence"], answer["time"], answer["rolling"]) == (
        SENTENCE,
        "2026-03-02T12:00:00Z",
        False,
    )
    assert row("stadium", 61)._asdict() | {"time": "2026-03-02T12:00:00Z"} in answer["shares"]


async def test_the_newer_of_the_rolling_and_closed_windows_is_shown(start, store):
    address = await start() + "api/v1/shares"
    store.write(closed(shares()))
    store.write(Results(live=[row("works", 95, time=NOON + 60)]))
    _, answer = await get(address)
    assert (answer["rolling"], answer["sentence"]) == (
        True,
        "The 5th harmonic is 2.4 % of the fundamental. Of that, works causes 95 % (between 91 and 99 %).",
    )
    store.write(closed(shares(time=NOON + 600)))
    _, answer = await get(address)
    assert (answer["rolling"], answer["sentence"]) == (False, SENTENCE)


async def test_old_shares_do_not_stand_in_for_a_window_without_any(start, store):
    store.write(closed(shares()))
    store.write(Results([Window(NOON + 600, "pcc", 0.0, 600.0, None, "the bus was dead")]))
    _, page = await get(await start())
    assert "No shares for the latest window" in page
    assert "the bus was dead" in page
    assert "61 %" not in re.sub(r"<p><b>Over this period.*", "", page)  # whose mean includes the old window


@pytest.mark.parametrize(("age_s", "warned"), [(60, False), (3.5 * 3600, True)])
async def test_an_old_result_says_how_old(start, store, age_s, warned):
    store.write(closed(shares(time=time.time() - age_s)))
    _, page = await get(await start())
    assert ("not the present state" in page, "3 hours old" in page) == (warned, warned)


async def test_simulated_figures_are_labelled_and_never_old(start, store):
    store.write(closed(shares(time=600.0)))
    meters = [{"name": party.meter, "source": "simulator"} for party in bus().parties]
    _, real = await get(await start())
    _, simulated = await get(await start(meters=meters))
    assert ("simulated" in real, "days old" in real) == (False, True)
    assert ("simulated" in simulated, "days old" in simulated) == (True, False)


async def test_each_bus_has_its_own_summary(start, store):
    store.write(closed(shares(bus="north")))
    address = await start(bus("north"), bus("south"))
    _, answer = await get(address + "api/v1/buses")
    assert [(b["bus"], b["sentence"]) for b in answer["buses"]] == [("north", SENTENCE), ("south", None)]
    assert (await get(address + "api/v1/shares"))[0] == 400


async def test_rows_are_filtered_and_limited(start, store):
    for step in range(4):
        store.write(closed(shares(time=NOON + 600 * step)))
    address = await start() + "api/v1/rows/contribution"

    async def minutes(**query):
        _, answer = await get(address, party="stadium", order="5", **query)
        return [found["time"][14:16] for found in answer["rows"]], answer["truncated"]

    assert await minutes(limit=4) == (["00", "10", "20", "30"], False)
    assert await minutes(limit=2) == (["20", "30"], True)
    assert await minutes(start="2026-03-02T12:00:00Z", end="2026-03-02T13:20:00+01:00") == (
        ["10", "20"],
        False,
    )


@pytest.mark.parametrize("batch_rows", [1, 4, 1000])
async def test_an_answer_does_not_depend_on_its_batches(start, store, monkeypatch, batch_rows):
    monkeypatch.setattr("harmd.web.api.BATCH_ROWS", batch_rows)
    rows = [row for step in range(3) for row in shares(time=NOON + 600 * step)]
    store.write(Results(contributions=rows))
    address = await start() + "api/v1/rows/contribution"
    for limit in range(1, len(rows) + 2):
        _, answer = await get(address, limit=limit)
        assert answer["rows"] == [row._asdict() | {"time": iso(row.time)} for row in rows[-limit:]]
        assert answer["truncated"] == (limit < len(rows))
    assert (await get(address, party="nobody"))[1] == {"rows": [], "truncated": False}


async def test_a_numeric_column_can_be_a_filter(start, store):
    fifth = Thevenin(NOON, "pcc", "utility", "negative", 5, 0.1, 3.0, 0.2, 50.0, "measured", 16.0, 9)
    store.write(Results(thevenin=[fifth, fifth._replace(order=7, x_ohm=4.2)]))
    _, answer = await get(await start() + "api/v1/rows/thevenin", order="7")
    assert [found["x_ohm"] for found in answer["rows"]] == [4.2]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("shares?bus=pc", 404, 'no bus "pc". Use one of: "pcc"'),
        ("rows/checkpoint", 404, "Use one of: "),
        ("rows/pair?party=a", 400, '"party" is not a parameter of pair'),
        ("rows/pair?limit=0", 400, "from 1 to 20000"),
        ("rows/pair?limit=ten", 400, "from 1 to 20000"),
        ("rows/pair?start=yesterday", 400, "a time with its zone"),
        ("rows/pair?end=2026-03-02T12:00:00", 400, "a time with its zone"),
    ],
)
async def test_a_bad_request_is_explained(start, path, status, words):
    found, answer = await get(await start() + "api/v1/" + path)
    assert found == status
    assert words in answer["error"]


async def test_nothing_can_be_written(start):
    async with aiohttp.request("POST", await start() + "api/v1/rows/pair") as reply:
        assert reply.status == 405


async def test_a_damaged_store_is_named_and_health_still_answers(start, tmp_path):
    damaged = tmp_path / "damaged.sqlite"
    damaged.write_bytes(b"not a database" * 100)
    address = await start(path=damaged)
    status, page = await get(address)
    assert status == 503
    assert "damaged.sqlite" in page
    assert (await get(address + "healthz"))[0] == 200


async def test_a_taken_port_is_explained(start):
    port = urlsplit(await start()).port
    with pytest.raises(RunError, match=rf"port {port}: .*in use.*\[web\]"):
        await start(port=port)

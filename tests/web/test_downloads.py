"""CSV files of any period, and reports, from the server."""

import asyncio
import csv
import io
import multiprocessing
import os
import tracemalloc
from urllib.parse import unquote

import aiohttp
import pytest

from harmd.clock import iso
from harmd.core.errors import RunError
from harmd.core.results import Contribution, Results
from harmd.web.api import RowStream
from harmd.web.downloads import attachment
from tests.web import crowd
from tests.web.rows import AWKWARD, NOON, bus, closed, row, shares, words
from tests.web.test_server import get


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


async def test_a_csv_file_has_the_rows_of_the_json_and_no_formula(start, store):
    for step in range(3):
        store.write(
            closed([*shares(AWKWARD, time=NOON + 600 * step), row("=1+1", -3, time=NOON + 600 * step)])
        )
    address, asked = await start(), {"order": "5", "phase": "all", "start": iso(NOON)}
    _, answer = await get(address + "api/v1/rows/contribution", **asked)
    _, text = await get(address + "api/v1/rows/contribution", format="csv", **asked)
    found = table(text)
    assert tuple(found[0]) == Contribution._fields
    assert [(r["time"], float(r["share_pct"])) for r in found] == [
        (r["time"], r["share_pct"]) for r in answer["rows"]
    ]
    assert [r["party"] for r in found] == ["utility", AWKWARD, "works", "unmetered", "'=1+1"] * 2
    _, newest = await get(address + "api/v1/shares", format="csv")
    assert all(each in table(newest) for each in found[5:])
    assert (await get(address + "api/v1/rows/window", format="csv", end=iso(0)))[1].count("\n") == 1


@pytest.mark.slow
async def test_a_long_period_comes_whole_in_little_memory(start, store):
    store.write(Results(contributions=[r for n in range(3000) for r in shares(time=NOON + 600 * n)]))
    address = await start() + "api/v1/rows/contribution"
    _, answer = await get(address, limit="all")
    assert (len(answer["rows"]), answer["truncated"]) == (39_000, False)
    lines = size = 0
    tracemalloc.start()
    try:
        async with aiohttp.request("GET", address, params={"format": "csv"}) as reply:
            async for piece in reply.content.iter_any():
                lines, size = lines + piece.count(b"\n"), size + len(piece)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert lines == 1 + 39_000
    assert peak < size


async def test_a_file_that_breaks_off_is_not_taken_for_whole(start, store, monkeypatch):
    def fail(*_):
        raise RunError("the disk is gone")

    store.write(closed(shares()))
    monkeypatch.setattr(RowStream, "next_piece", fail)
    with pytest.raises(aiohttp.ClientPayloadError):
        await get(await start() + "api/v1/rows/contribution", format="csv")


@pytest.mark.parametrize(
    ("part", "name"),
    [
        (AWKWARD, "harmd_b-A-B-x-1-1-b.csv"),
        ("../a\r\nSet-Cookie: b", "harmd_a-Set-Cookie-b.csv"),
        ("Süd\N{RIGHT-TO-LEFT OVERRIDE}", "harmd_Süd.csv"),
        ("€", "harmd.csv"),
        ("電" * 100, f"harmd_{'電' * 13}.csv"),
    ],
)
def test_a_name_gives_a_plain_file_name(part, name):
    header = attachment("csv", part)["Content-Disposition"]
    assert header.isascii() and header.isprintable()
    assert (header.count('"'), header.count(";")) == (2, 2)
    assert unquote(header.rpartition("''")[2]) == name


async def test_files_need_the_token(start, store):
    crowd.fill(store, windows=2)
    address = await start(crowd.BUS, token="correct-horse-battery")
    for path in ("report", "api/v1/rows/contribution", "api/v1/shares", "api/v1/buses"):
        status, answer = await get(address + path, format="csv")
        assert (status, "stadium" in str(answer)) == (401, False)


@pytest.mark.parametrize(
    ("query", "why"),
    [
        ({"from": "2020-01-01", "to": "2020-01-02"}, "no results in that period"),
        ({"custmer": "stadium"}, '"custmer" is not a parameter'),  # or all names would be in the copy
        pytest.param({"customer": ""}, 'has no customer ""', marks=pytest.mark.slow),
    ],
)
async def test_a_report_that_cannot_be_made_is_explained_once(start, store, query, why):
    crowd.fill(store, windows=2)
    status, page = await get(await start(crowd.BUS) + "report", **query)
    assert (status, why in words(page), "page.js" in page) == (400, True, False)


@pytest.mark.slow
async def test_a_report_is_made_apart_and_its_loss_is_explained(start, store):
    crowd.fill(store, windows=2)
    address, before = await start(crowd.BUS, bus("south")), set(multiprocessing.active_children())
    asked = asyncio.create_task(get(address + "report", bus="pcc"))
    while not (started := set(multiprocessing.active_children()) - before):
        assert not asked.done()
        await asyncio.sleep(0.01)
    [process] = started
    assert os.getpriority(os.PRIO_PROCESS, process.pid) == 19
    process.kill()
    status, page = await asked
    assert (status, "ended early" in page) == (503, True)
    status, report = await get(address + "report", bus="pcc")
    assert (status, "sawmill" in report) == (200, True)

"""Downloads and the table of buses, in Chromium."""

import csv

import pytest
from playwright.async_api import expect

from harmd.core.results import Results
from tests.web import crowd, fleet
from tests.web.rows import AWKWARD, NOON, row, words
from tests.web.test_browser import PATIENCE_MS, page  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.slow


async def downloaded(page, label):
    """The file's name and text, after Enter on its link."""
    async with page.expect_download(timeout=PATIENCE_MS) as coming:
        await page.get_by_role("link", name=label).press("Enter", timeout=PATIENCE_MS)
    download = await coming.value
    return download.suggested_filename, (await download.path()).read_text(encoding="utf-8")


async def test_what_is_shown_is_downloaded_after_a_login(page, start, store):
    crowd.fill(store, windows=12)
    times = [NOON + 600 * n for n in range(1, 13)]
    store.write(
        Results(
            contributions=[row(AWKWARD, 33, phase="L2", order=o, time=t + 1) for t in times for o in "57"]
        )
    )
    token = "correct-horse-battery"
    address = await start(crowd.BUS, token=token, site={"time_zone": "Europe/Berlin"})
    await page.goto(f"{address}?order=7&phase=L2&from=2026-03-02T13:30&to=2026-03-02T14:00")
    await page.fill("#token", token)
    await page.click("button")

    name, text = await downloaded(page, "Shares of order 7, phase L2")
    assert name == "harmd_pcc_contribution_20260302T1330-to-20260302T1400_phase-L2_order-7.csv"
    assert [
        (r["time"][11:16], r["party"], r["order"], r["phase"]) for r in csv.DictReader(text.splitlines())
    ] == [(clock, AWKWARD, "7", "L2") for clock in ("12:30", "12:40", "12:50")]

    name, copy = await downloaded(page, f"For {AWKWARD}")
    assert name == "harmd_pcc_report_20260302T1330-to-20260302T1400_for-b-A-B-x-1-1-b.html"
    assert (AWKWARD in words(copy), "<b>A&B" in copy, "sawmill" in copy) == (True, False, False)
    assert "13:30" in copy


async def test_the_keyboard_sorts_the_buses_and_the_address_holds_the_order(page, start, store):
    fleet.fill(store)
    await page.goto(await start(*fleet.BUSES))
    names, heading = page.locator(".buses tbody th a"), page.locator("[aria-sort]")
    await expect(names).to_have_text(["bus 10", AWKWARD, "bus 9", "new"])
    await page.focus("#sort-limit")
    await page.keyboard.press("Tab")
    for sort, way, order in (
        ("-level", "descending", ["bus 9", AWKWARD, "bus 10", "new"]),
        ("level", "ascending", ["bus 10", AWKWARD, "bus 9", "new"]),
    ):
        await page.keyboard.press("Enter")
        await page.wait_for_url(f"**sort={sort}#*")
        await expect(page.locator("#sort-level")).to_be_focused(timeout=PATIENCE_MS)
        await expect(names).to_have_text(order)
        await expect(heading).to_have_attribute("aria-sort", way)
    await page.reload()
    await expect(names).to_have_text(order)
    _, text = await downloaded(page, "Download as CSV")
    assert [line["bus"] for line in csv.DictReader(text.splitlines())] == order
    assert await page.locator("b", has_text="A&B").count() == 0
    for width in (360, 980):
        await page.set_viewport_size({"width": width, "height": 740})
        assert await page.evaluate("document.documentElement.scrollWidth") <= width
    await page.get_by_role("link", name=AWKWARD).click()
    name, _ = await downloaded(page, "All shares")
    assert name.startswith("harmd_b-A-B-x-1-1-b_contribution_")

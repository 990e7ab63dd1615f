"""Choosing a period and reading values, in Chromium: by mouse, by touch, by keyboard and with no script."""

# ruff: noqa: F811
import re
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.async_api import expect

from harmd.core.results import Compliance, Results
from tests.web.rows import AWKWARD, NOON, bus, closed, row
from tests.web.test_browser import PATIENCE_MS, page  # noqa: F401

pytestmark = pytest.mark.slow
expect.set_options(timeout=PATIENCE_MS)

WINDOWS = 48  # from 12:00 to 20:00
MARGIN_LEFT, MARGIN_RIGHT = 38, 14
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def window(n):
    """The awkward party's share is the window's number, and 30 more on L2."""
    rows = [
        row(party, share, phase=phase, time=NOON + 600 * n)
        for phase, own in (("all", n), ("L2", n + 30))
        for party, share in ((AWKWARD, own), ("utility", 100 - own))
    ]
    return closed(rows)


@pytest.fixture
async def address(start, store):
    for n in range(1, WINDOWS + 1):
        store.write(window(n))
    return await start(bus(customers=(AWKWARD,)))


async def opened(page, address):
    await page.goto(address)
    await expect(page.locator(".canvas .annotation-text").last).to_have_text(f"■ {AWKWARD}")
    return page.locator(".explorable").first


async def place(chart, step, steps=WINDOWS):
    """The middle of a step, on the screen."""
    await chart.scroll_into_view_if_needed()
    box = await chart.bounding_box()
    across = (box["width"] - MARGIN_LEFT - MARGIN_RIGHT) * (step + 0.5) / steps
    return box["x"] + MARGIN_LEFT + across, box["y"] + 100


async def period_is(page, start, end):
    await expect(page.locator("#from")).to_have_value(f"2026-03-02T{start}")
    await expect(page.locator("#to")).to_have_value(f"2026-03-02T{end}")


async def refreshed(page, store, n=WINDOWS + 1):
    store.write(window(n))
    await expect(page.locator(".sentence")).to_contain_text(f"{n} %")


def awkward_row(page):
    return page.locator(".values tr", has_text=AWKWARD)


async def test_a_drag_zooms_and_the_address_holds_the_view(page, address, store):
    complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    chart = await opened(page, f"{address}?hours=24&phase=L2")
    await page.mouse.move(*await place(chart, 6))
    await page.mouse.down()
    await page.mouse.move(*await place(chart, 17), steps=4)
    await page.mouse.up()
    await period_is(page, "13:00", "15:00")
    view = {"phase": "L2", "from": "2026-03-02T13:00", "to": "2026-03-02T15:00"}
    assert dict(parse_qsl(urlsplit(page.url).query)) == view
    await refreshed(page, store)
    await page.mouse.move(*await place(chart, 0, steps=12))
    await expect(page.locator(".values")).to_contain_text("2026-03-02 13:00 to 13:10 UTC")
    await expect(awkward_row(page)).to_contain_text("37 %")
    await page.go_back()
    await period_is(page, "12:00", "20:10")
    await page.go_forward()
    await page.reload()
    await period_is(page, "13:00", "15:00")
    assert complaints == []


async def test_a_drag_that_harmd_does_not_answer_leaves_the_chart_as_it_was(page, address, servers):
    chart = await opened(page, address)
    await servers.aclose()
    await page.mouse.move(*await place(chart, 24))
    await page.mouse.down()
    await page.mouse.move(*await place(chart, 40), steps=4)
    await page.mouse.up()
    await expect(page.locator("#lost")).to_be_visible()
    await expect(chart.locator(".xtick", has_text="12:00")).to_be_visible()


async def test_hovering_gives_values_as_text_which_outlast_a_refresh(page, address, store):
    await page.mouse.move(*await place(await opened(page, address), 20))
    await expect(page.locator(".values")).to_contain_text("2.4 % of the fundamental")
    await refreshed(page, store)
    await expect(page.locator("#explorer")).to_have_attribute("data-history", re.compile("T20:10"))
    await expect(awkward_row(page).locator("th, td")).to_have_text([AWKWARD, "21 %", "17 to 25"])
    assert await page.locator("b, tspan", has_text="A&B").filter(has_not_text="<b>").count() == 0
    await page.mouse.move(0, 0)
    await expect(page.locator(".values")).to_have_count(0)


async def test_the_keyboard_works_every_control_and_a_refresh_takes_nothing_from_it(page, address, store):
    chart, press = await opened(page, address), page.keyboard.press
    await page.focus("#from")
    await press("Backspace")  # the month
    await refreshed(page, store)
    await expect(page.locator("#from")).to_be_focused()
    await page.keyboard.type("03")
    await page.fill("#to", "2026-03-02T11:00")
    await press("Enter")
    await expect(page.locator("#refusal")).to_contain_text("Give a later to")
    await page.fill("#to", "2026-03-02T18:00")
    await press("Enter")
    await expect(page.locator("#refusal")).to_be_empty()
    assert page.url.endswith("?from=2026-03-02T12:00&to=2026-03-02T18:00")

    async def tab_to(control):
        for _ in range(30):
            await press("Tab")
            if await control.evaluate("control => control === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {control}")

    await tab_to(page.locator("#phase-L2"))
    await press("Enter")
    await expect(page.locator("#phase-L2[aria-current]")).to_be_focused()
    await tab_to(page.get_by_role("link", name="Later"))
    await press("Enter")
    await period_is(page, "14:10", "20:10")
    await tab_to(chart)
    for key in ("Home", "PageDown", "ArrowRight", "ArrowRight", "ArrowLeft"):
        await press(key)
    await refreshed(page, store, WINDOWS + 3)
    await expect(awkward_row(page)).to_contain_text("55 %")
    await press("Enter")
    await period_is(page, "15:20", "16:50")
    await expect(chart).to_be_focused()


async def test_a_phone_has_values_on_touch_and_the_limits_on_its_screen(page, address, store):
    end = NOON + 600 * WINDOWS
    limit = (
        "IEEE 519",
        "current",
        "L2",
        "5",
        "daily_p99",
        13.45,
        12.0,
        "fail",
        end - 604800,
        99,
        "unchecked",
    )
    store.write(Results(compliance=[Compliance(end, "pcc", AWKWARD, *limit, "")]))
    page = await page.context.browser.new_page(**PHONE)
    await page.touchscreen.tap(*await place(await opened(page, address), 9))
    await expect(awkward_row(page)).to_contain_text("10 %")
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360
    for shown in (
        page.locator(".values"),
        *map(page.locator(".limits").get_by_text, ("13.45", "12.0", "fail")),
    ):
        box = await shown.bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= 360
    await page.get_by_role("link", name="Zoom in").tap()
    await period_is(page, "15:00", "17:00")


async def test_without_a_script_the_form_and_the_servers_drawing_work(page, address):
    page = await page.context.browser.new_page(java_script_enabled=False)
    await page.goto(f"{address}?bus=pcc&order=5&hours=6&phase=L2")
    await page.fill("#from", "2026-03-02T19:50")
    await page.click("#show")
    await expect(page.locator("#history")).to_contain_text(f"{AWKWARD} causes 78 %")
    await expect(page.locator(".timeline .area").first).to_be_visible()
    await expect(page.locator("#explorer")).to_be_hidden()

"""The hours of the week, and the explanation of a share, in Chromium."""

import pytest
from playwright.async_api import expect

from tests.web.rows import AWKWARD, NOON, closed, row
from tests.web.test_browser import PATIENCE_MS, page  # noqa: F401
from tests.web.test_why import BUS, PARTS, known_window

# ruff: noqa: F811

pytestmark = pytest.mark.slow

PHONE = {"width": 360, "height": 740}
SHOWN = "hour => getComputedStyle(hour, '::after').content"


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


async def test_each_share_leads_to_its_diagram_by_keyboard_and_on_a_phone(page, start, store):
    store.write(known_window())
    complaints, address = [], await start(BUS)
    page.on("console", lambda message: complaints.append(message.text))
    await page.set_viewport_size(PHONE)
    await page.goto(address)
    links = [
        set(await page.locator(f"{part} a.why").evaluate_all("links => links.map(link => link.href)"))
        for part in (".sentence", '[data-order="5"]', "#ledger")
    ]
    assert [len(found) for found in links] == [3, 4, 4]
    assert links[0] < links[1] == links[2]

    await page.locator("tr", has_text=AWKWARD).locator("a.why").first.press("Enter")
    share = PARTS[AWKWARD].share_pct
    await expect(page.locator(".sentence")).to_contain_text(f"The share of {AWKWARD} is {share:.0f} % of it")
    assert AWKWARD in await page.text_content(".phasors .own .label")
    length = "shape => shape.getBBox().width"
    own, whole = [await page.locator(f".{of} .projection").evaluate(length) for of in ("own", "sum")]
    assert 100 * own / whole == pytest.approx(share, abs=0.2)
    assert await fits(page)

    await page.focus(".phasors .own")
    await page.keyboard.press("Tab")
    await page.keyboard.press("Enter")
    await expect(page.locator(".sentence")).to_contain_text("The share of utility")
    assert complaints == []


async def test_an_hour_gives_its_figures_to_pointer_finger_and_keys(page, start, store):
    for hour, share in ((0, 50), (2, 25), (26, -10)):
        store.write(closed([row(AWKWARD, share, time=NOON + 3600 * hour + 600)]))
    address = await start(BUS) + "?hours=168"
    await page.goto(address)
    assert await page.inner_text(".week h3") == AWKWARD
    first, second, third = await page.locator(".week td[id]").all()
    assert await second.evaluate(SHOWN) == "none"
    await second.hover()
    assert "Monday 14:00 to 15:00: 0.60 % of the fundamental, a share of 25 %" in await second.evaluate(SHOWN)

    await page.locator('.week [tabindex="0"]').focus()
    await expect(first).to_be_focused()
    await page.keyboard.press("ArrowRight")
    await page.keyboard.press("ArrowDown")
    assert "Tuesday 14:00 to 15:00: -0.24 %" in await third.evaluate(SHOWN)
    store.write(closed([row(AWKWARD, -10, time=NOON + 3600 * 26 + 1200)]))
    await expect(page.locator('.week [aria-label$="(2 windows)"]')).to_be_focused(timeout=PATIENCE_MS)

    phone = await page.context.browser.new_page(viewport=PHONE, has_touch=True)
    await phone.goto(address)
    await phone.locator(".week td[id]").first.tap()
    assert "Monday 12:00 to 13:00: 1.20 %" in await phone.locator(".week td:focus").evaluate(SHOWN)
    assert await fits(phone)

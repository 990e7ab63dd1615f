"""The page in Chromium."""

import shutil

import pytest
from playwright.async_api import async_playwright, expect

from harmd.commands.report import write_report
from harmd.commands.stored_period import PeriodRequest
from tests.web import crowd
from tests.web.rows import AWKWARD, NOON, SENTENCE, bus, closed, row, shares

pytestmark = pytest.mark.slow

PATIENCE_MS = 60_000


@pytest.fixture
async def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "The page is tested in Chromium. Install it: apt install chromium"
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, timeout=2 * PATIENCE_MS)
        yield await browser.new_page()
        await browser.close()


async def test_the_page_draws_the_shares_from_its_own_server_alone(page, start, store):
    store.write(closed(shares()))
    address, fetched, complaints = await start(), [], []
    page.on("request", lambda request: fetched.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    await page.goto(address)
    assert await page.inner_text(".sentence") == SENTENCE
    assert all(url.startswith(address) for url in fetched)
    await page.get_by_role("link", name="7", exact=True).click()
    await page.wait_for_url("**order=7")
    assert complaints == []

    async def edges(party, part):
        shape = page.locator('[data-order="7"] tr', has_text=party).locator(part)
        return await shape.evaluate("shape => [shape.getBBox().x, shape.getBBox().width]")

    zero, _ = await edges("works", ".zero")
    negative_left, negative_width = await edges("works", ".bar")
    positive_left, positive_width = await edges("utility", ".bar")
    assert negative_left + negative_width == pytest.approx(zero, abs=0.5)
    assert positive_left == pytest.approx(zero, abs=0.5)
    assert positive_width / negative_width == pytest.approx(80 / 20, rel=0.01)

    hatched = page.locator(".chart tr:has(.hatch)")
    assert [text.split() for text in await hatched.all_inner_texts()] == [
        ["works", "-20", "%*", "-32", "to", "-8"]
    ]
    assert await page.locator('[data-column="11"] .area').count() == 0
    assert await page.locator('[data-column="7"] .veil').count() == 1


async def test_the_page_keeps_itself_current_and_says_when_it_cannot(page, start, store, servers):
    await page.goto(await start())
    assert await page.inner_text(".sentence") == "No results yet"
    store.write(closed(shares()))
    await expect(page.locator(".sentence")).to_have_text(SENTENCE, timeout=PATIENCE_MS)
    await expect(page.locator("#lost")).to_be_hidden(timeout=PATIENCE_MS)
    await servers.aclose()
    await expect(page.locator("#lost")).to_be_visible(timeout=PATIENCE_MS)
    assert await page.inner_text(".sentence") == SENTENCE


async def test_names_stay_text_and_fit_a_phone(page, start, store):
    name, long_name = f"{AWKWARD} #1/2?", "W" * 100
    rows = [*shares(AWKWARD, bus=name), row(long_name, 2, bus=name)]
    store.write(closed(rows, note=AWKWARD))
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(await start(bus(name, (AWKWARD, "works", long_name)), bus("south")))
    await page.get_by_role("link", name=name).click()
    await expect(page).to_have_title(f"{name} · harmd", timeout=PATIENCE_MS)
    store.write(closed([each._replace(time=NOON + 600) for each in rows], note=AWKWARD))
    await expect(page.locator("time")).to_contain_text("12:10", timeout=PATIENCE_MS)
    assert f"{AWKWARD} causes 61 %" in await page.inner_text(".sentence")
    assert await page.locator("b", has_text="A&B").count() == 0
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360


async def test_a_browser_logs_in_once_and_the_token_is_in_no_address(page, start, store):
    store.write(closed(shares()))
    token, fetched = "correct-horse-battery", []
    page.on("request", lambda request: fetched.append(request.url))
    await page.goto(await start(token=token))
    await page.fill("#token", token)
    await page.click("button")
    await expect(page.locator(".sentence")).to_have_text(SENTENCE, timeout=PATIENCE_MS)
    await page.reload()
    assert await page.inner_text(".sentence") == SENTENCE
    assert token not in str([fetched, await page.context.cookies()])


async def test_twelve_parties_fit_a_phone_and_paper(page, start, store, tmp_path):
    crowd.fill(store)
    write_report(PeriodRequest(store=tmp_path), tmp_path / "report.html")
    report, fetched = (tmp_path / "report.html").as_uri(), []
    await page.set_viewport_size({"width": 360, "height": 740})
    for address in (await start(crowd.BUS), report):
        await page.goto(address)
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
        assert await page.locator(".timeline").first.locator(".strip").count() == 13
        assert await page.locator(".point.assumed title").count() == 20
        assert await page.locator("b", has_text="A&B").filter(has_not_text="<b>").count() == 0
    page.on("request", lambda request: fetched.append(request.url))
    await page.emulate_media(media="print")
    await page.set_viewport_size({"width": 695, "height": 1000})  # A4, within the margins
    await page.reload()
    assert await page.evaluate("document.documentElement.scrollWidth") <= 695
    assert fetched == [report]

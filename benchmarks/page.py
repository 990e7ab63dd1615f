"""Times the page on a made-up store of a year, in Chromium: python -m benchmarks.page [FOLDER]

A FOLDER keeps the store, which is 1 GB, for the next run. Each time is from asking a new browser, with an
empty cache, for a view that the server has not made before, until both charts are drawn.
"""

import asyncio
import shutil
import sys
import tempfile
import time
from pathlib import Path

from playwright.async_api import Browser, Page, async_playwright

from benchmarks.report import fill
from harmd.config import Settings
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE
from harmd.web.server import serve

TARGET_S = 2
YEAR_H = 8760
DRAWN = ".canvas .annotation"  # the names in the second chart, which are drawn last
BEAT_S = 0.005


async def longest_wait(waits: list[float]) -> None:
    """How late the event loop, which the daemon's readings share with the page, wakes up."""
    while True:
        before = time.perf_counter()
        await asyncio.sleep(BEAT_S)
        waits.append(time.perf_counter() - before - BEAT_S)


async def measure(browser: Browser, address: str, order: int) -> bool:
    page: Page = await browser.new_page()
    session = await page.context.new_cdp_session(page)
    await session.send("Performance.enable", {"timeDomain": "threadTicks"})
    waits: list[float] = []
    beat = asyncio.create_task(longest_wait(waits))
    started, cpu = time.perf_counter(), time.process_time()
    await page.goto(f"{address}?hours={YEAR_H}&order={order}", wait_until="commit")
    await page.wait_for_selector(DRAWN)
    wall_s, server_s = time.perf_counter() - started, time.process_time() - cpu
    beat.cancel()
    metrics = (await session.send("Performance.getMetrics"))["metrics"]
    browser_s = next(each["value"] for each in metrics if each["name"] == "TaskDuration")
    await page.close()
    print(
        f"A year of order {order}: drawn in {wall_s:.2f} s; CPU {server_s:.2f} s in the server and "
        f"{browser_s:.2f} s in the browser's main thread; "
        f"the event loop waited at most {1e3 * max(waits):.0f} ms"
    )
    return wall_s <= TARGET_S


async def run(folder: Path) -> None:
    settings = Settings(buses=(STADIUM.bus,), web={"port": 0})
    async with (
        serve(settings, folder / STORE_FILE, lambda: {"status": "ok"}) as address,
        async_playwright() as playwright,
    ):
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        met = [await measure(browser, address, order) for order in (5, 7, 11)]
        await browser.close()
    print(f"Within {TARGET_S} s: {sum(met)} of {len(met)}")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if not (folder / STORE_FILE).exists():
            folder.mkdir(exist_ok=True)
            fill(folder, YEAR_H // 24)
        asyncio.run(run(folder))


if __name__ == "__main__":
    main()

"""Times the page on a made-up store of a year, in Chromium: python -m benchmarks.page [FOLDER]

A FOLDER keeps the store, which is 1 GB, for the next run. No view is one that the server has made before.
The year is chosen on an open page, and also opened in a new browser. That shows the server's own drawing
first, and must load Plotly before the charts can be explored.
"""

import asyncio
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Awaitable
from pathlib import Path

from playwright.async_api import Page, async_playwright

from benchmarks.report import fill
from harmd.config import Settings
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE
from harmd.web.server import serve

TARGET_S = 2
YEAR_H = 8760
DRAWN = ".canvas .annotation"  # the names in the second chart, which are drawn last
YEAR_DRAWN = ".canvas .xtick text[data-unformatted*=' 20']"  # only then does a tick name its year
BEAT_S = 0.005


async def note_waits(waits: list[float]) -> None:
    """How late the event loop, which the daemon's readings share with the page, wakes up."""
    while True:
        before = time.perf_counter()
        await asyncio.sleep(BEAT_S)
        waits.append(time.perf_counter() - before - BEAT_S)


async def measure(name: str, page: Page, action: Awaitable[object], *stages: tuple[str, str]) -> None:
    """Each stage is a title, and what the page then has."""
    session = await page.context.new_cdp_session(page)
    await session.send("Performance.enable", {"timeDomain": "threadTicks"})
    waits: list[float] = []
    beat = asyncio.create_task(note_waits(waits))
    started, cpu = time.perf_counter(), time.process_time()
    await action
    for title, selector in stages:
        await page.wait_for_selector(selector, state="attached")
        wall_s, server_s = time.perf_counter() - started, time.process_time() - cpu
        metrics = (await session.send("Performance.getMetrics"))["metrics"]
        browser_s = next(each["value"] for each in metrics if each["name"] == "TaskDuration")
        print(
            f"{name}, {title}: {wall_s:.2f} s; CPU {server_s:.2f} s in harmd, {browser_s:.2f} s in Chromium"
        )
    beat.cancel()
    print(f"  The event loop waited at most {1e3 * max(waits):.0f} ms.")


async def run(folder: Path) -> None:
    settings = Settings(buses=(STADIUM.bus,), web={"port": 0})
    async with (
        serve(settings, folder / STORE_FILE, lambda: {"status": "ok"}) as address,
        async_playwright() as playwright,
    ):
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for chosen, opened in ((5, 7), (11, 13)):
            page = await browser.new_page()
            await page.goto(f"{address}?order={chosen}")
            await page.wait_for_selector(DRAWN)
            await measure("Chosen", page, page.click(f"#hours-{YEAR_H}"), ("drawn", YEAR_DRAWN))
            await page.close()
            page = await browser.new_page()
            opening = page.goto(f"{address}?hours={YEAR_H}&order={opened}", wait_until="commit")
            await measure("Opened", page, opening, ("drawn", "#drawing .strip"), ("explorable", DRAWN))
            await page.close()
        await browser.close()
    print(f"The target is {TARGET_S} s. Load: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores.")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if not (folder / STORE_FILE).exists():
            folder.mkdir(exist_ok=True)
            fill(folder, YEAR_H // 24)
        asyncio.run(run(folder))


if __name__ == "__main__":
    main()

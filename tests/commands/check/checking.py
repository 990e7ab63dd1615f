"""Runs the check against a simulated substation that is served on loopback."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from harmd.commands.check.remarks import Grade, render
from harmd.commands.check.site import check_site
from harmd.commands.simulate import serve
from harmd.config import load_settings
from harmd.config.simulator import ServingOptions
from harmd.simulator.substation import STADIUM
from tests.servers import free_port
from tests.waiting import until

QUICK = replace(STADIUM, period_s=0.5, orders=(1, 3, 5, 7))
GENEROUS_S = 60  # a check ends as soon as it has enough


@asynccontextmanager
async def served(folder, substation=QUICK, **options):
    """Gives the path of a configuration that reads the meters."""
    config = folder / "site.toml"
    task = asyncio.create_task(
        serve(ServingOptions(port=free_port(), write_config=config, **options), substation)
    )
    try:
        await until(lambda: config.exists() or task.done())
        config.write_text(config.read_text() + "\n[web]\nport = 0\n")
        yield config
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def edit(config, old, new):
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))


async def check(config, seconds=GENEROUS_S):
    """The report's text, and each fault after the title of its subject."""
    report = await check_site(load_settings(config), seconds)
    faults = [f"{s.title}: {text}" for s in report for grade, text in s.remarks if grade is Grade.WRONG]
    return render(report), faults

"""`harmd view`: the page on a replay's folder or a state folder, with no daemon and no site file."""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path

from pydantic import ValidationError

from harmd.config import Settings
from harmd.config.meters import SimulatorMeter
from harmd.config.outputs import WebSettings
from harmd.core.errors import InputError
from harmd.core.site import Bus
from harmd.daemon.service import stop_on_signals
from harmd.logs import configure_logs
from harmd.report.archive import Archive
from harmd.store.database import STORE_FILE
from harmd.store.provenance import latest_settings
from harmd.web.server import serve

TOKEN_VARIABLE = "HARMD_WEB__TOKEN"


def run_view(place: Path, host: str, port: int, say: Callable[[str], None]) -> None:
    """Runs until SIGTERM or Ctrl-C. `place` is a folder, or the store's file itself."""
    configure_logs("warning")
    path = place if place.is_file() else place / STORE_FILE
    if not path.is_file():
        raise InputError(f"{path}: there is no store. Give a replay's --out, or a daemon's state_dir.")
    settings = recorded_site(path, _web(host, port))

    async def show() -> None:
        stop = stop_on_signals()
        async with serve(settings, path, health=None) as address:
            say(f"The page is at {address} (Ctrl-C stops it).")
            await stop.wait()

    asyncio.run(show())


def recorded_site(path: Path, web: WebSettings) -> Settings:
    """The buses and the time zone, as the store last recorded them."""
    with Archive(path) as archive:
        records = latest_settings(archive)
    if not records:
        raise InputError(f"{path}: the store records no bus. Make it again with `harmd replay`.")
    meters = {name: meter for record in records for name, meter in record["meters"].items()}
    return Settings(
        state_dir=path.parent,
        time_zone=records[-1]["time_zone"],
        buses=tuple(Bus.model_validate(record["bus"]) for record in records),
        meters=tuple(SimulatorMeter(name=n) for n, m in meters.items() if m.get("source") == "simulator"),
        web=web,
    )


def _web(host: str, port: int) -> WebSettings:
    token = os.environ.get(TOKEN_VARIABLE) or None
    try:
        web = WebSettings.model_validate({"host": host, "port": port, "token": token})
    except ValidationError as error:
        fault = error.errors()[0]
        place = TOKEN_VARIABLE if fault["loc"] == ("token",) else f"--{fault['loc'][0]}"
        raise InputError(f"{place}: {fault['msg'].removeprefix('Value error, ')}.") from None
    if web.exposure:
        raise InputError(
            f"--host {host} is beyond loopback, so the page needs a token. "
            f"Set {TOKEN_VARIABLE}, or leave --host out."
        )
    return web

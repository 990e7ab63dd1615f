"""`harmd demo`: the real daemon on a simulated substation. Only the printout knows the truth."""

import asyncio
import math
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Column, Table

from harmd.config import Settings
from harmd.config.meters import SimulatorMeter
from harmd.config.outputs import DEFAULT_PORT, WebSettings
from harmd.config.simulator import SimulatorSettings
from harmd.core.results import Contribution
from harmd.daemon import Daemon
from harmd.daemon.service import stop_on_signals
from harmd.logs import configure_logs
from harmd.report.archive import Archive
from harmd.report.findings import Finding, interval
from harmd.simulator.circuit import Truth
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import DEFAULT_SITE
from harmd.web.views import closed_finding

SPEED = 150  # a ten-minute window every four seconds: soon enough to wait for, and long enough to read
POLL_S = 0.25
SHOWN_HARMONICS = 2  # with THD, they fit a terminal of 24 lines


def run_demo(seconds: float | None, port: int | None) -> None:
    """Runs for `seconds`, or until SIGTERM or Ctrl-C, and leaves nothing behind."""
    configure_logs("warning")
    with tempfile.TemporaryDirectory(prefix="harmd-demo-") as folder:
        settings = Settings(
            state_dir=Path(folder),
            buses=(DEFAULT_SITE.bus,),
            meters=tuple(
                SimulatorMeter(name=meter.name, accuracy=meter.accuracy) for meter in DEFAULT_SITE.meters
            ),
            simulator=SimulatorSettings(speed=SPEED, start=datetime.fromtimestamp(START, UTC)),
            web=WebSettings(port=_default_or_any_port() if port is None else port),
        )
        asyncio.run(_run(settings, seconds))


def _default_or_any_port() -> int:
    try:
        socket.create_server((WebSettings().host, DEFAULT_PORT)).close()
    except OSError:
        return 0
    return DEFAULT_PORT


async def _run(settings: Settings, seconds: float | None) -> None:
    stop, daemon = stop_on_signals(), Daemon(settings)
    if seconds is not None:
        asyncio.get_running_loop().call_later(seconds, stop.set)
    narrator = asyncio.create_task(_narrate(daemon, Simulation(DEFAULT_SITE, settings.simulator.seed, START)))
    narrator.add_done_callback(lambda _: stop.set())
    try:
        await daemon.run(stop)
    finally:
        narrator.cancel()
        await asyncio.wait([narrator])
    if not narrator.cancelled():
        narrator.result()


async def _narrate(daemon: Daemon, twin: Simulation) -> None:
    """Show each window as the daemon stores it. `twin` has the same seed as the daemon's own simulation."""
    await daemon.ready.wait()
    console = Console(markup=False, highlight=False, emoji=False)
    customers = " and ".join(f"a {customer.name}" for customer in DEFAULT_SITE.customers)
    console.print(
        f"A simulated {DEFAULT_SITE.nominal_kv:g} kV bus with {customers}, at {SPEED} times real time."
    )
    console.print("harmd sees only the meters' readings. The truth comes from the circuit.")
    console.print(f"The page is at {daemon.address} (Ctrl-C stops the demo).", soft_wrap=True)
    shown = None
    with _display(console) as show:
        while True:
            finding = await asyncio.to_thread(_latest, daemon.store_path)
            if finding is not None and finding.time != shown:
                show(_comparison(finding, await asyncio.to_thread(twin.truth, finding.time)))
                shown = finding.time
            await asyncio.sleep(POLL_S)


def _latest(store_path: Path) -> Finding | None:
    with Archive(store_path) as store:
        window = store.latest_window(DEFAULT_SITE.name)
        return None if window is None else closed_finding(store, window)


@contextmanager
def _display(console: Console) -> Iterator[Callable[[RenderableType], None]]:
    """A terminal is redrawn in place. A file or a pipe gets one table after another."""
    if not console.is_interactive:
        yield console.print
        return
    with Live("\nWaiting for the first ten-minute window...", console=console, auto_refresh=False) as live:
        yield lambda renderable: live.update(renderable, refresh=True)


def _comparison(finding: Finding, truth: Truth) -> RenderableType:
    figures = (Column(heading, justify="right") for heading in ("estimate", "truth", "95 % interval"))
    table = Table("order", "party", *figures, "status", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for order in finding.highlights(SHOWN_HARMONICS):
        for party in truth.parties:
            if row := order.share_of(party):
                table.add_row(order.order.upper(), party, *_cells(row, truth))
        table.add_section()
    heading = f"After {(finding.time - START) / 60:.0f} simulated minutes:"
    return Group("", heading, finding.lead.sentence, "", table)


def _cells(row: Contribution, truth: Truth) -> list[str]:
    shares = row.share_pct, truth.share_pct(row.party, row.order)
    figures = ["" if pct is None or math.isnan(pct) else f"{pct:z.1f} %" for pct in shares]
    return [*figures, interval(row), row.status]

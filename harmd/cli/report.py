"""`harmd report`."""

from pathlib import Path
from typing import Annotated

import typer

from harmd.cli.stored_period import BusName, Config, End, Start, Store, Zone


def report(
    config: Config = None,
    store: Store = None,
    bus: BusName = None,
    start: Start = None,
    end: End = None,
    zone: Zone = None,
    customer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Make this customer's copy, which names no other.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("report.html"),
) -> None:
    """Write the evidence for a bus and a period.

    The report is one printable HTML file. Give --config for a daemon's results, or --store for a replay's.
    """
    from harmd.config import load_settings
    from harmd.report.request import Request, write_report

    settings = None if config is None else load_settings(config)
    write_report(Request(settings, store, bus, start, end, zone, customer), out)
    typer.echo(f"The report is in {out}")

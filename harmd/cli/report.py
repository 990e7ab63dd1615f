"""`harmd report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", help="The site's settings, for its store and zone."),
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A daemon's state folder, or the folder of a replay.")
    ] = None,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Needed if there are several.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Such as 2026-03-01 or 2026-03-01T06:00.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="A date includes that day.")] = None,
    zone: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Such as Europe/Berlin; the site's time_zone unless given."),
    ] = None,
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

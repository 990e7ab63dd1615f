"""`harmd what-if`."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _repeatable(text: str, metavar: str = "KEY=VALUE,...") -> Any:
    return typer.Option(metavar=metavar, help=text)


def what_if(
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
    add_bank: Annotated[list[str] | None, _repeatable("Such as kvar=1200,earthed=no.")] = None,
    add_filter: Annotated[list[str] | None, _repeatable("Such as kvar=2000,order=4.7,quality=40.")] = None,
    add_active_filter: Annotated[list[str] | None, _repeatable("Such as party=stadium,rating_a=30.")] = None,
    remove_bank: Annotated[list[str] | None, _repeatable("Such as party=factory,kvar=1200.")] = None,
    remove_filter: Annotated[
        list[str] | None, _repeatable("Such as party=factory,kvar=900,order=4.7.")
    ] = None,
    remove_active_filter: Annotated[
        list[str] | None, _repeatable("Such as party=stadium,cancel_pct=80.")
    ] = None,
    scale: Annotated[list[str] | None, _repeatable("Multiply a party's emission.", "PARTY=FACTOR")] = None,
    fault_level_mva: Annotated[float | None, typer.Option(metavar="MVA", help="A new fault level.")] = None,
    opendss: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the bus as measured, as an OpenDSS model.")
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The page to write. A CSV file of that name goes beside it.")
    ] = Path("what-if.html"),
) -> None:
    """Predict what changes to a bus would do, from the equivalents measured over a period."""
    from harmd.config import load_settings
    from harmd.report.request import Request
    from harmd.report.what_if.command import answer, measure
    from harmd.report.what_if.options import parse_changes

    added = {"bank": add_bank, "filter": add_filter, "active-filter": add_active_filter}
    removed = {"bank": remove_bank, "filter": remove_filter, "active-filter": remove_active_filter}
    changes = parse_changes(added, removed, scale, fault_level_mva)
    settings = None if config is None else load_settings(config)
    measured = measure(Request(settings, store, bus, start, end, zone))
    answer(measured, changes, out, opendss)

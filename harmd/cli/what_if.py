"""`harmd what-if`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from harmd.cli.stored_period import BusName, Config, End, Start, Store, Zone


def _repeatable(text: str, metavar: str = "KEY=VALUE,...") -> Any:
    return typer.Option(metavar=metavar, help=text)


def _sizing(device: str) -> Any:
    return typer.Option(metavar="KEY=VALUE,...", help=f"A first sizing of {device}.")


def what_if(
    config: Config = None,
    store: Store = None,
    bus: BusName = None,
    start: Start = None,
    end: End = None,
    zone: Zone = None,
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
    size_filter: Annotated[
        str | None, _sizing("a tuned filter: party=stadium, or kvar=2000,order=4.7")
    ] = None,
    size_compensator: Annotated[
        str | None, _sizing("a compensator for an unbalanced load: party=factory")
    ] = None,
    size_active_filter: Annotated[str | None, _sizing("a shunt active filter: party=stadium")] = None,
    opendss: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the bus as measured, as an OpenDSS model.")
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The page to write. A CSV file of that name goes beside it.")
    ] = Path("what-if.html"),
) -> None:
    """Predict what a change would do, or size a filter.

    It starts from the equivalents measured over a period. Give --config for a daemon's results, or --store
    for a replay's.
    """
    from harmd.config import load_settings
    from harmd.report.request import Request
    from harmd.report.what_if.command import answer, measure
    from harmd.report.what_if.options import parse_changes
    from harmd.report.what_if.sizing.requests import size_devices, with_sized

    added = {"bank": add_bank, "filter": add_filter, "active-filter": add_active_filter}
    removed = {"bank": remove_bank, "filter": remove_filter, "active-filter": remove_active_filter}
    changes = parse_changes(added, removed, scale, fault_level_mva)
    settings = None if config is None else load_settings(config)
    measured = measure(Request(settings, store, bus, start, end, zone))
    sheets = size_devices(
        measured.equivalents,
        changes,
        tuned=size_filter,
        compensator=size_compensator,
        active=size_active_filter,
    )
    answer(measured, with_sized(changes, sheets), out, opendss, sheets)

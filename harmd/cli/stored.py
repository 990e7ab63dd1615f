"""The arguments of the commands that read a stored period: `view`, `report`, `restate` and `what-if`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from harmd.cli.live import ShardOption, SiteFile

Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="The site's settings, for its store and zone."),
]
Store = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A daemon's state folder, or the folder of a replay.")
]
BusName = Annotated[str | None, typer.Option(metavar="NAME", help="The bus, if there are several.")]
Start = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="The start, such as 2026-03-01 or 2026-03-01T06:00."),
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end. A date includes that day.")]
Zone = Annotated[
    str | None, typer.Option(metavar="NAME", help="The time zone, such as Europe/Berlin; else the site's.")
]


def view(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a replay, or a daemon's state folder.")
    ],
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 takes a free one.")] = 0,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Beyond loopback, HARMD_WEB__TOKEN must be set.")
    ] = "127.0.0.1",
) -> None:
    """Look at stored results in the browser.

    It prints the page's address, needs no settings, and changes no results.
    """
    from harmd.commands.view import run_view

    run_view(folder, host, port, typer.echo)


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
    from harmd.commands.report import write_report
    from harmd.commands.stored_period import PeriodRequest
    from harmd.config import load_settings

    settings = None if config is None else load_settings(config)
    write_report(PeriodRequest(settings, store, bus, start, end, zone, customer), out)
    typer.echo(f"The report is in {out}")


def restate(
    config: SiteFile,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Only this bus; else every bus.")] = None,
    start: Start = None,
    end: End = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("restated"),
    apply: Annotated[
        bool, typer.Option("--apply", help="Also replace the period's results in the store and InfluxDB.")
    ] = False,
    shard: ShardOption = None,
) -> None:
    """Work a period out again from the kept readings.

    It uses today's settings and hindsight, and writes what a replay does. The daemon may be running. With
    --apply, the earlier results stay on record.
    """
    from harmd.commands import restate as command
    from harmd.config import load_settings
    from harmd.config.shards import Shard
    from harmd.logs import configure_logs

    settings = load_settings(config)
    configure_logs(settings.log.level, settings.log.format)
    part = settings if shard is None else Shard.parse(shard).part_of(settings)
    command.restate(part, bus, start, end, out, apply, typer.echo)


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
    add_bank: Annotated[
        list[str] | None, _repeatable("A capacitor bank, such as kvar=1200,earthed=no.")
    ] = None,
    add_filter: Annotated[
        list[str] | None, _repeatable("A tuned filter, such as kvar=2000,order=4.7,quality=40.")
    ] = None,
    add_active_filter: Annotated[
        list[str] | None, _repeatable("An active filter, such as party=stadium,rating_a=30.")
    ] = None,
    remove_bank: Annotated[
        list[str] | None, _repeatable("A party's bank, such as party=factory,kvar=1200.")
    ] = None,
    remove_filter: Annotated[
        list[str] | None, _repeatable("A party's tuned filter, such as party=factory,kvar=900,order=4.7.")
    ] = None,
    remove_active_filter: Annotated[
        list[str] | None, _repeatable("A party's active filter, such as party=stadium,cancel_pct=80.")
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

    It starts from the circuits measured over a period. Give --config for a daemon's results, or --store
    for a replay's.
    """
    from harmd.commands.stored_period import PeriodRequest
    from harmd.commands.what_if import parse_changes, run_what_if
    from harmd.config import load_settings

    added = {"bank": add_bank, "filter": add_filter, "active-filter": add_active_filter}
    removed = {"bank": remove_bank, "filter": remove_filter, "active-filter": remove_active_filter}
    changes = parse_changes(added, removed, scale, fault_level_mva)
    settings = None if config is None else load_settings(config)
    request = PeriodRequest(settings, store, bus, start, end, zone)
    run_what_if(
        request,
        changes,
        out,
        opendss,
        tuned=size_filter,
        compensator=size_compensator,
        active=size_active_filter,
    )

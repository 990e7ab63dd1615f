"""The arguments of the commands that read recordings: `replay`, `convert` and `impedance`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from harmd.cli.live import FrequencyOption, IncomerOption, NominalKvOption, WiringOption
from harmd.cli.stored import End, Start

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Readings, analysers' exports, waveforms or folders; they merge by time."
    ),
]


def _flags(
    meter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The meter of files that name none.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When a file with relative times begins.")
    ] = None,
    map: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="A file that says what each column holds.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        typer.Option(case_sensitive=False, help="How to read a date such as 02/03/2026."),
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of times that name none, such as Europe/Paris or UTC+2."),
    ] = None,
    stamps: Annotated[
        Literal["start", "end"] | None,
        typer.Option(case_sensitive=False, help="Which end of its period an export's time marks."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The encoding, if not Unicode, such as cp1250.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, typer.Option(case_sensitive=False, help="The decimal mark.")
    ] = None,
    waveforms: Annotated[
        bool | None, typer.Option("--waveforms", help="Read a PQDIF file's waveforms, and not its trends.")
    ] = None,
) -> None:
    """One parameter for each field of ReadOptions."""


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the parameters of `_flags` to `command`, which gets their values together as its `flags`.

    Typer reads options from a signature alone, and has no other way to share a group of them.
    """
    shared = inspect.signature(_flags).parameters

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in shared}
        command(flags=flags, **arguments)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_flags


@reads_recordings
def replay(
    flags: dict[str, Any],
    files: Files,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", help="The site's settings, if not from the readings."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result files.")] = Path("out"),
    hindsight: Annotated[
        bool, typer.Option("--hindsight", help="Work each window out with what was learnt after it, too.")
    ] = False,
    incomer: IncomerOption = None,
    nominal_kv: NominalKvOption = None,
    frequency: FrequencyOption = None,
    wiring: WiringOption = None,
) -> None:
    """Say who causes what in recordings.

    It prints a summary, and writes CSV files, a store and report.html. Without --config it works the bus
    out from the readings, and writes what it assumed to DIR/site.toml. For one analyser on a customer's
    feeder, the file given with --config can be as short as this:

    \b
        [[bus]]
        name = "pcc"
        nominal_kv = 0.4
        frequency_hz = 50
        party = [{ name = "works", role = "customer", meter = "analyser" }]
    """
    from harmd.commands.replay import run_replay
    from harmd.core.errors import InputError

    given = {
        "incomer": tuple(incomer or ()),
        "nominal_kv": nominal_kv,
        "frequency": frequency and int(frequency),
        "wiring": wiring,
    }
    if config and (stated := [name for name, value in given.items() if value not in (None, ())]):
        raise InputError(
            f"--{stated[0].replace('_', '-')} is for a replay without --config. Set it in {config} instead."
        )
    run_replay(files, config, out, flags, hindsight, given)


@reads_recordings
def convert(
    flags: dict[str, Any],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file of readings, such as frames.csv.")],
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE...]", help="Readings, exports or waveforms; with none, the kept readings."
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", help="The site's settings, for meters and voltage."),
    ] = None,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Only this bus's kept readings.")] = None,
    first: Start = None,
    last: End = None,
) -> None:
    """Turn exports or waveforms into a plain CSV of readings.

    It says how each column was understood, and needs no --config. With --config and no files, it writes the
    readings that the daemon has kept.
    """
    from harmd.commands.convert import run_convert, run_convert_kept
    from harmd.core.errors import InputError

    if files and (bus or first or last):
        raise InputError(
            "--bus, --from and --to choose among the kept readings. Leave out them or the files."
        )
    if files:
        run_convert(files, config, out, flags)
    elif given := [name for name, value in flags.items() if value is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for files. Name some, or use --bus, --from and --to."
        )
    else:
        run_convert_kept(config, out, bus, first, last)


@reads_recordings
def impedance(
    flags: dict[str, Any],
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="COMTRADE, PQDIF, tables of samples, or folders of them."),
    ],
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", metavar="FILE", help="The site's settings, for wiring, voltage and ratios."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result files.")] = Path("out"),
) -> None:
    """Measure impedances from the switchings in waveforms.

    A switching downstream of the meter measures the supply, and one upstream the load.
    """
    from harmd.commands.impedance import run_impedance

    run_impedance(files, config, out, flags)

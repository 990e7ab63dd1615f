"""The flags that say how to read recordings, for every command that reads them."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Readings, analysers' exports or waveforms; several merge by time."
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
        Path | None, typer.Option("--map", metavar="FILE", help="Overrules how columns are understood.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        typer.Option(case_sensitive=False, help="How to read a date such as 02/03/2026."),
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="Of times that name none, such as Europe/Paris or UTC+2."),
    ] = None,
    stamps: Annotated[
        Literal["start", "end"] | None,
        typer.Option(case_sensitive=False, help="Which end of its period an export's time marks."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of text that is not Unicode, such as cp1250.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, typer.Option(case_sensitive=False, help="The decimal mark.")
    ] = None,
) -> None:
    """One parameter for each field of ReadOptions."""


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Gives `command` the flags, and hands them to it as its `options`, a ReadOptions."""
    flags = inspect.signature(_flags).parameters

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        from harmd.sources.files.options import ReadOptions

        options = ReadOptions(**{name: arguments.pop(name) for name in flags})
        command(options=options, **arguments)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *flags.values())]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_flags

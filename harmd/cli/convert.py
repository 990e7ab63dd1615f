"""`harmd convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from harmd.cli.reading import Files, reads_recordings

if TYPE_CHECKING:
    from harmd.sources.files.options import ReadOptions


@reads_recordings
def convert(
    options: "ReadOptions",
    files: Files,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file of readings, such as frames.csv.")],
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", help="The site's settings, for meters and voltage."),
    ] = None,
) -> None:
    """Turn exports or waveforms into a plain CSV of readings.

    It says how each column was understood, and needs no --config.
    """
    from harmd.config import load_settings
    from harmd.config.settings import LogSettings
    from harmd.logs import configure_logs

    settings = load_settings(config) if config else None
    log = settings.log if settings else LogSettings()
    configure_logs(log.level, log.format)

    from harmd.convert import convert_files

    for note in convert_files(files, settings, out, options):
        typer.echo(note)

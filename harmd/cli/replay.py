"""`harmd replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from harmd.cli.reading import Files, reads_recordings

if TYPE_CHECKING:
    from harmd.sources.files.options import ReadOptions


@reads_recordings
def replay(
    options: "ReadOptions",
    files: Files,
    config: Annotated[Path, typer.Option(metavar="FILE", help="The site's settings, such as site.toml.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result files.")] = Path("out"),
) -> None:
    """Say who causes what in recordings, and write the results as CSV, a store and report.html."""
    from harmd.config import load_settings
    from harmd.logs import configure_logs

    settings = load_settings(config)
    configure_logs(settings.log.level, settings.log.format)

    from harmd.replay import replay_files

    replay_files(files, settings, out, options)

"""`harmd impedance`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from harmd.cli.reading import reads_recordings

if TYPE_CHECKING:
    from harmd.sources.files.options import ReadOptions


@reads_recordings
def impedance(
    options: "ReadOptions",
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Waveforms: COMTRADE, or tables of samples.")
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
    from harmd.config import load_settings
    from harmd.logs import configure_logs

    settings = None if config is None else load_settings(config)
    log = settings.log if settings else None
    configure_logs(log.level if log else "info", log.format if log else "text")

    from harmd.impedance import study_files

    study_files(files, settings, out, options)

"""`harmd replay`."""

from contextlib import nullcontext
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
    config: Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The site's settings.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result files.")] = Path("out"),
) -> None:
    """Say who causes what in recordings.

    It prints a summary, and writes CSV files, a store and report.html. For one analyser on a customer's
    feeder, the file given with --config can be as short as this:

    \b
        [[bus]]
        name = "pcc"
        nominal_kv = 0.4
        frequency_hz = 50
        party = [{ name = "works", role = "customer", meter = "analyser" }]
    """
    from harmd.engine_process import EngineProcess, gains_by_two_cores
    from harmd.heap import collect_seldom, loading_for_good

    collect_seldom()
    with EngineProcess() if gains_by_two_cores(files) else nullcontext() as apart:
        with loading_for_good():
            from harmd.config import load_settings
            from harmd.logs import configure_logs

            settings = load_settings(config)
            configure_logs(settings.log.level, settings.log.format)

            from harmd.replay import replay_files

        replay_files(files, settings, out, options, apart)

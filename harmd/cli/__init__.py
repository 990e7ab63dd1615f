"""The command line: arguments only. What each command does is in `harmd.commands`.

A command is imported when it runs, so that `--help` loads no numerics.
"""

import os
import sys
from typing import Annotated

import typer

from harmd.cli.live import check, demo, init, mute, resend, run, simulate
from harmd.cli.recordings import convert, impedance, replay
from harmd.cli.stored import report, restate, view, what_if
from harmd.core.errors import InputError, RunError

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"harmd {version('harmd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Says whose harmonic distortion is on a substation's bus.

    Start with `harmd demo`. For a command's options, run `harmd COMMAND --help`.
    """


for _command in (
    demo,
    replay,
    convert,
    impedance,
    init,
    check,
    run,
    mute,
    resend,
    view,
    report,
    restate,
    what_if,
    simulate,
):
    app.command()(_command)


def main() -> None:
    """Ends with status 0, 1 for a failure at run time, or 2 for bad arguments, configuration or input."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and more threads only spin
    try:
        app(prog_name="harmd")
    except (InputError, RunError) as error:
        typer.echo(f"harmd: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)

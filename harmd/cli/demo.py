"""`harmd demo`."""

import math
import signal
from contextlib import suppress
from typing import Annotated

import typer


def demo(
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long. Without it, run until Ctrl-C.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="The page's port. Without it, 8430, or a free one if that is taken."
        ),
    ] = None,
) -> None:
    """See harmd at work on a simulated substation.

    It needs no set-up. The terminal shows the estimates beside the truth, and the page's address.
    """
    if seconds is not None and math.isnan(seconds):
        raise typer.BadParameter("it must be a number.", param_hint="--seconds")
    # Until the daemon takes the signals over, a stop that comes early must be just as clean.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        from harmd.demo import run_demo

        run_demo(seconds, port)

"""`harmd mute`."""

from pathlib import Path
from typing import Annotated

import typer

from harmd.errors import InputError


def mute(
    config: Annotated[Path, typer.Option("--config", "-c", help="The site's settings.")],
    bus: Annotated[str | None, typer.Option(help="Only this bus's alerts.")] = None,
    party: Annotated[str | None, typer.Option(help="Only this party's alerts.")] = None,
    kind: Annotated[str | None, typer.Option(help="Only alerts of this kind.")] = None,
    duration: Annotated[str | None, typer.Option("--for", help="How long, such as 90m, 4h or 2d.")] = None,
    start: Annotated[str | None, typer.Option("--from", help="The start, if it is not now.")] = None,
    until: Annotated[str | None, typer.Option(help="The end, such as 2030-05-04T16:00+02:00.")] = None,
    reason: Annotated[str | None, typer.Option(help="A note for whoever lists the mutes.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="Show the mutes that have not ended.")] = False,
    lift: Annotated[int | None, typer.Option(help="End the mute of this number now.")] = None,
) -> None:
    """Tell nobody of some alerts during planned work. A running daemon obeys at once."""
    setting = any(option is not None for option in (bus, party, kind, duration, start, until, reason))
    if setting + listing + (lift is not None) != 1:
        raise InputError("do one of these: set a mute with --for or --until, --list, or --lift NUMBER.")

    import time

    from harmd.commands import mute as muting
    from harmd.config import load_settings

    settings, now = load_settings(config), time.time()
    if listing:
        typer.echo(muting.listing(settings, now))
    elif lift is not None:
        typer.echo(muting.lift(settings, lift, now))
    else:
        scope = {"bus": bus, "party": party, "kind": kind, "reason": reason or ""}
        typer.echo(muting.add(settings, scope | muting.period(start, until, duration, now), now))

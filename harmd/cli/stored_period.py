"""The options with which `report` and `what-if` choose a stored period."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="The site's settings, for its store and zone."),
]
Store = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A daemon's state folder, or the folder of a replay.")
]
BusName = Annotated[str | None, typer.Option(metavar="NAME", help="Needed if there are several.")]
Start = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Such as 2026-03-01 or 2026-03-01T06:00.")
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="A date includes that day.")]
Zone = Annotated[
    str | None, typer.Option(metavar="NAME", help="Such as Europe/Berlin; the site's time_zone unless given.")
]

"""The option by which a command works on one shard of a site."""

from typing import Annotated

import typer

ShardOption = Annotated[
    str | None,
    typer.Option(
        "--shard",
        metavar="2/4",
        envvar="HARMD_SHARD",
        help="Take only this part of the buses. Also HARMD_SHARD.",
    ),
]

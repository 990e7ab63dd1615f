"""`harmd check`."""

from pathlib import Path
from typing import Annotated

import typer

from harmd.cli.sharding import ShardOption
from harmd.errors import InputError

SHORTEST_S, LONGEST_S = 1, 3600


def check(
    config: Annotated[Path, typer.Option("--config", "-c", help="The site's settings.")],
    seconds: Annotated[float, typer.Option(help="The longest to wait for the meters and sinks.")] = 15,
    send_test: Annotated[bool, typer.Option("--send-test", help="Send each notifier a message.")] = False,
    shard: ShardOption = None,
) -> None:
    """Try the meters and outputs, and say what looks wrong.

    It also says what will be possible with these meters. It changes nothing, and can run beside the daemon.
    """
    if not SHORTEST_S <= seconds <= LONGEST_S:
        raise InputError(f"--seconds {seconds:g}: give a number from {SHORTEST_S} to {LONGEST_S}.")

    import asyncio
    import logging

    from harmd.check.report import Verdict, count, render
    from harmd.check.site import check_site
    from harmd.config import load_settings
    from harmd.config.shards import Shard
    from harmd.logs import configure_logs

    settings = load_settings(config)
    if shard is not None:
        settings = Shard.parse(shard).part_of(settings)
    if send_test and not settings.notifiers:
        raise InputError(f"--send-test: {config} has no notifier. Add a [[notify]] table.")
    configure_logs("error", settings.log.format)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the report says it, in plainer words
    with asyncio.Runner() as runner:
        report = runner.run(check_site(settings, seconds, send_test))
        typer.echo(render(report))  # before the runner waits for a name look-up that is still out
    raise typer.Exit(1 if count(report, Verdict.WRONG) else 0)

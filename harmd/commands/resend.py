"""`harmd resend`: lists the points that InfluxDB refused, has them sent again, or gives them up."""

from pathlib import Path

from harmd.config import load_settings
from harmd.config.shards import Shard
from harmd.core.errors import InputError
from harmd.sinks.influx import destination
from harmd.store.cursors import Outbox
from harmd.store.database import STORE_FILE, Store


def run_resend(config: Path, shard: str | None, listing: bool, give_up: bool) -> str:
    """The text to print."""
    settings = load_settings(config)
    if shard is not None:
        settings = Shard.parse(shard).part_of(settings)
    if settings.influx is None:
        raise InputError(f"{config}: there is no [influx] table, so nothing is sent. Give the daemon's file.")
    path = settings.state_dir / STORE_FILE
    if not path.exists():
        raise InputError(f"{path}: there is no store here. Give the daemon's state_dir, and any --shard.")
    with Store(path) as store:
        outbox = Outbox(store, destination(settings.influx))
        lines = [
            f"{each.measurement}: {each.points:,} set aside. {each.reason}" for each in outbox.refusals()
        ]
        if not lines:
            return f"No points are set aside for {destination(settings.influx)}."
        if give_up:
            lines.append(f"Points given up: {outbox.give_up():,}. The store still has their results.")
        elif not listing:
            lines.append(f"Points to go again: {outbox.resend():,}. The daemon sends them whenever it runs.")
    return "\n".join(lines)

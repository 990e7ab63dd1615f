"""The `stuck_outbox` alert. It has no bus, as one outbox serves them all. The store says if it stands."""

import asyncio
import math
import time
from collections.abc import Callable

from harmd.config import Settings
from harmd.daemon.delivery import Delivery
from harmd.daemon.worker import Worker
from harmd.engine.results import Alert, Results
from harmd.redaction import redact
from harmd.sinks.mailbox import last_alert
from harmd.sinks.store import Store

KIND = "stuck_outbox"
REVIEW_S = 1.0
MOST_BUSES_NAMED = 3  # enough to tell which process of a fleet it is


async def watch_outbox(
    settings: Settings,
    shard: str,
    delivery: Delivery | None,
    store: Store,
    worker: Worker,
    wake: Callable[[], None],
) -> None:
    """It clears once the outbox has been empty, so one write that gets through does not make it flap.

    `shard` stands in the party's place, or the shards' alerts would overwrite and clear one another.
    """

    async def record(alert: Alert, after: Alert | None) -> Alert:
        alert = alert._replace(time=max(round(time.time()), after.time + 1 if after else 0))
        await worker.call(store.write, Results(alerts=[alert]))
        wake()
        return alert

    last, raised_at = await worker.call(last_alert, store, "", KIND), -math.inf
    while True:
        if last is not None and last.state == "raised":
            if delivery is None or delivery.emptied_at > raised_at:
                why = "InfluxDB is no longer configured" if delivery is None else "InfluxDB has caught up"
                last = await record(last._replace(state="cleared", message=f"{why}: {last.message}"), last)
        elif delivery is not None and delivery.stalled_s >= settings.alerts.stuck_outbox_s:
            raised_at = time.monotonic()
            last = await record(Alert(0, "", shard, KIND, "", "raised", _message(settings, delivery)), last)
        if delivery is None:
            return
        await asyncio.sleep(REVIEW_S)


def _message(settings: Settings, delivery: Delivery) -> str:
    names = [bus.name for bus in settings.buses]
    more = f" and {len(names) - MOST_BUSES_NAMED} more" if len(names) > MOST_BUSES_NAMED else ""
    stalled_s = delivery.stalled_s
    span = f"{stalled_s / 60:.0f} min" if stalled_s >= 120 else f"{stalled_s:.0f} s"
    return (
        f"results for {', '.join(names[:MOST_BUSES_NAMED])}{more} have not reached InfluxDB for {span}; "
        f"points waiting in the store: {delivery.backlog.pending:,}. {redact(delivery.problem)}"
    ).rstrip()

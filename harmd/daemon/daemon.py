"""Starts the daemon's parts, and stops them in the order that loses nothing.

The store, the page, the sources and the queue last as long as the process. The parts behind the queue belong
to one set of settings: a reload stops them as a stop does, and starts them again, while the queue fills.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import structlog

from harmd.config import Settings
from harmd.config.shards import Shard
from harmd.core.errors import InputError, RunError
from harmd.core.results import Window
from harmd.daemon.delivery import Delivery, watch_outbox
from harmd.daemon.health import health_report, send_health
from harmd.daemon.limits_watch import LimitsWatch
from harmd.daemon.notifiers import AlertDispatcher
from harmd.daemon.queue import ReadingQueue
from harmd.daemon.readers import Readers
from harmd.daemon.reloading import Setup, resume
from harmd.daemon.scheduler import Progress, Scheduler
from harmd.daemon.service import in_service, notify_reloaded, notify_reloading
from harmd.daemon.supervisor import Supervised, Worker, within
from harmd.logs import configure_logs
from harmd.redaction import redact
from harmd.sinks import influx
from harmd.sources.contract import Source
from harmd.store.database import STORE_FILE, Store
from harmd.store.folders import claimed
from harmd.store.retention import prune
from harmd.web.server import serve

LULL_S = 1.0  # between steps, unless a reading is urgent: the engine works only on whole minutes
GATHER_S = 0.25  # after an urgent reading, so that the engine takes those of the other meters with it
STEP_BUDGET_S = 1.0  # after which the store gets its turn
PRUNE_EVERY_S = 60.0  # cheap, as a bus is looked at only when it has closed a window
LAST_DELIVERY_S = 3.0  # on a stop; what is left goes after the next start

log = structlog.get_logger()


class Daemon:
    """`sources` replaces those that the settings describe. With `shard`, it runs only that part of them."""

    def __init__(
        self, settings: Settings, sources: Sequence[Source] | None = None, shard: Shard | None = None
    ) -> None:
        self._mutes_folder = settings.state_dir  # one `harmd mute` reaches all the shards that share it
        self._shard_name = "" if shard is None else shard.name
        self._shard, self._given_sources = shard, sources
        self._setup = Setup(settings, shard, sources)
        settings = self._settings
        self.store_path = settings.state_dir / STORE_FILE
        self.address = ""  # of the page, once `ready`
        self.ready = asyncio.Event()
        self._queue = ReadingQueue(settings.party_meters)
        self._readers = Readers(self._queue)
        self._behind_queue = AsyncExitStack()
        self._load: Callable[[], Settings] | None = None  # gives the settings of the next reload
        self._called = asyncio.Event()  # a reload is asked for
        self._reloads = 0  # those that took effect
        self._refusal = ""  # why the last one did not
        self._last_delivery_s = 0.0  # a reload does not wait for InfluxDB or the notifiers
        self._worker = Worker()
        self._tasks: list[Supervised] = []
        self._delivery: Delivery | None = None
        self._dispatcher: AlertDispatcher | None = None
        self._limits: LimitsWatch | None = None
        self._faults: dict[str, str] = {}
        self._wild_readings = {bus.name: 0 for bus in settings.buses}
        self._caught_up = asyncio.Event()  # the last step gave every bus its turn
        self._wants_saving = asyncio.Event()
        self._started_at = time.monotonic()

    @property
    def _settings(self) -> Settings:
        return self._setup.settings

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set. The open windows are saved, not closed, so the next run carries on."""
        settings = self._settings
        async with AsyncExitStack() as stack:
            stack.enter_context(claimed(settings.state_dir))
            store = stack.enter_context(Store(self.store_path))
            stack.callback(self._worker.close)
            scheduler = await self._worker.call(resume, self._setup, store)
            self._queue.resume(scheduler.reached())
            page = serve(settings, self.store_path, self.health, lambda: self._settings)
            self.address = await stack.enter_async_context(page)
            stack.push_async_callback(self._stop_behind_queue, LAST_DELIVERY_S)
            await self._start_behind_queue(scheduler, store)
            stack.push_async_callback(self._readers.stop)
            await self._readers.change_to(self._setup.sources)
            log.info("started", buses=len(settings.buses), store=str(self.store_path))
            await stack.enter_async_context(in_service(self._worker))
            self.ready.set()
            while load := await self._next_reload(stop):
                scheduler = await self._reload(load, scheduler, store)
        log.info("stopped")

    def reload(self, load: Callable[[], Settings]) -> None:
        """Change to the settings that `load` gives, once started. Calls that wait count as one."""
        self._load = load
        self._called.set()

    def health(self) -> dict[str, Any]:
        """The body of /healthz."""
        silence_s = self._settings.engine.lateness_s
        report = health_report(
            self._queue,
            [*self._tasks, *self._readers.tasks],
            self._delivery,
            self._dispatcher,
            self._faults,
            self._wild_readings,
            self._started_at,
            silence_s,
        )
        if self._refusal:
            report["problems"].append(
                f"settings: the reload was refused, so the old ones hold: {self._refusal}"
            )
            report["status"] = "degraded"
        return report | {"reloads": self._reloads}

    async def _next_reload(self, stop: asyncio.Event) -> Callable[[], Settings] | None:
        """None once it is time to stop."""
        waits = [asyncio.create_task(event.wait()) for event in (stop, self._called)]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
        self._called.clear()
        return None if stop.is_set() else self._load

    async def _reload(self, load: Callable[[], Settings], scheduler: Scheduler, store: Store) -> Scheduler:
        """Returns the scheduler that works from now on. Whatever fails, the old settings stay at work."""
        notify_reloading()
        running, is_stopped = self._setup, False
        try:
            setup = await asyncio.to_thread(lambda: Setup(load(), self._shard, self._given_sources))
            setup.check_follows(running)
            is_stopped = True
            await self._stop_behind_queue(0)
            suited = scheduler if setup.has_the_engines_of(running) else None
            scheduler = await self._worker.call(resume, setup, store, suited)
        except Exception as error:
            explained = isinstance(error, InputError | RunError)
            self._refusal = redact(str(error) if explained else f"{type(error).__name__}: {error}")
            log.error("reload refused; the old settings stay", cause=self._refusal, exc_info=not explained)
        else:
            await self._change_to(setup)
        if is_stopped:
            await self._start_behind_queue(scheduler, store)
        if self._setup is not running:
            self._reloads, self._refusal = self._reloads + 1, ""
            log.info("reloaded", changed=", ".join(self._setup.changed_tables(running)) or "nothing")
        notify_reloaded(self._refusal)
        return scheduler

    async def _change_to(self, setup: Setup) -> None:
        """Change the parts that last. The engine is not at work meanwhile."""
        running, self._setup, settings = self._setup, setup, setup.settings
        if settings.log != running.settings.log:
            configure_logs(settings.log.level, settings.log.format)
        self._wild_readings = {bus.name: self._wild_readings.get(bus.name, 0) for bus in settings.buses}
        self._queue.expect([*self._queue.meters, *settings.party_meters])
        await self._readers.change_to(setup.sources)
        self._queue.expect(settings.party_meters)
        self._queue.discard(setup.mapped_otherwise(running))

    async def _start_behind_queue(self, scheduler: Scheduler, store: Store) -> None:
        """They stop in the opposite order."""
        settings, stack = self._settings, self._behind_queue
        self._tasks, self._delivery, self._limits = [], None, None
        if settings.influx is not None:
            self._delivery = Delivery(settings.influx, store, self._worker, self._caught_up)
            stack.push_async_callback(self._start("influx", self._delivery.run).stop)
            heartbeat = partial(send_health, settings.influx, self.health, self.address)
            stack.push_async_callback(self._start("heartbeat", heartbeat).stop)
        await self._start_notifying(stack, store)
        stack.push_async_callback(self._wind_up, scheduler)
        stack.push_async_callback(self._start("retention", partial(self._prune, store)).stop)
        stack.push_async_callback(self._start("kept readings", partial(self._tend_readings, scheduler)).stop)
        if settings.buses:
            self._limits = LimitsWatch(settings.buses, self._setup.standards, store, self._worker, self._wake)
            stack.push_async_callback(self._start("limits", self._limits.run).stop)
        else:
            log.warning("no bus falls to this shard, so it idles", shard=self._shard_name)
        stack.push_async_callback(self._start("store", partial(self._keep_saving, scheduler)).stop)
        stack.push_async_callback(self._start("engine", partial(self._keep_stepping, scheduler)).stop)

    async def _stop_behind_queue(self, last_delivery_s: float) -> None:
        self._last_delivery_s = last_delivery_s
        await self._behind_queue.aclose()

    def _start(self, name: str, job: Callable[[], Awaitable[None]]) -> Supervised:
        self._tasks.append(Supervised(name, job))
        return self._tasks[-1]

    async def _start_notifying(self, stack: AsyncExitStack, store: Store) -> None:
        settings, worker = self._settings, self._worker
        self._dispatcher = dispatcher = await worker.call(
            AlertDispatcher, settings, self._mutes_folder, self._setup.senders, store, worker
        )
        jobs: dict[str, Callable[[], Awaitable[None]]] = {
            **{f"notify {each.name}": each.run for each in dispatcher.notifiers},
            "alert log": dispatcher.log.run,
            "outbox watch": partial(
                watch_outbox, settings, self._shard_name, self._delivery, store, worker, self._wake
            ),
        }
        for name, job in jobs.items():
            stack.push_async_callback(self._start(name, job).stop)
        stack.push_async_callback(lambda: dispatcher.finish(self._last_delivery_s))

    def _wake(self) -> None:
        """There are new rows in the store."""
        for reader in (self._delivery, self._dispatcher, self._limits):
            if reader is not None:
                reader.wake()

    async def _keep_stepping(self, scheduler: Scheduler) -> None:
        """While the store fails, results wait in memory up to a bound, and then readings in the queue."""
        while True:
            progress = await self._step(scheduler, STEP_BUDGET_S)
            while progress.is_full and await self._worker.call(scheduler.is_full):  # noqa: ASYNC110
                await asyncio.sleep(LULL_S)
            if progress.is_behind or self._queue.crowded:
                await asyncio.sleep(0)  # the store's turn
            elif await within(LULL_S, self._queue.urgent.wait()):
                await asyncio.sleep(GATHER_S)

    async def _keep_saving(self, scheduler: Scheduler) -> None:
        while True:
            self._wants_saving.clear()
            await self._save(scheduler)
            await self._wants_saving.wait()

    async def _prune(self, store: Store) -> None:
        kept, output = self._settings.retention, self._settings.influx
        destination = None if output is None else influx.destination(output)
        pruned_at: dict[str, Window | None] = {}
        while True:
            for bus in self._settings.buses:
                window = await self._worker.call(store.latest_window, bus.name)
                batch = partial(prune, store, bus.name, kept.days, kept.live_days, destination)
                while window != pruned_at.get(bus.name) and await self._worker.call(batch) > 0:
                    pass
                pruned_at[bus.name] = window
            await asyncio.sleep(PRUNE_EVERY_S)

    async def _tend_readings(self, scheduler: Scheduler) -> None:
        while True:
            await self._worker.call(scheduler.tend_readings)
            await asyncio.sleep(LULL_S)

    async def _step(self, scheduler: Scheduler, budget_s: float = math.inf) -> Progress:
        """A stop does not cut it short, or what it dropped would go uncounted."""
        return await asyncio.shield(self._whole_step(scheduler, budget_s))

    async def _whole_step(self, scheduler: Scheduler, budget_s: float) -> Progress:
        progress = await self._worker.call(scheduler.step, self._queue.take(), time.monotonic(), budget_s)
        self._queue.secured_at = progress.secured_at
        self._faults = progress.faults
        for bus, count in progress.wild_readings.items():
            self._wild_readings[bus] += count
        if progress.is_behind:
            self._caught_up.clear()
        else:
            self._caught_up.set()
        if progress.wants_saving:
            self._wants_saving.set()
        for (meter, reason), count in progress.dropped.items():
            self._queue.refuse(meter, reason, "the analysis could not use it", count)
        return progress

    async def _save(self, scheduler: Scheduler, every_bus: bool = False) -> None:
        stored = await self._worker.call(scheduler.save, every_bus)
        if stored or every_bus:
            self._wake()

    async def _wind_up(self, scheduler: Scheduler) -> None:
        await self._step(scheduler)
        await self._save(scheduler, every_bus=True)
        if self._delivery is not None:
            await within(self._last_delivery_s, self._delivery.rested())

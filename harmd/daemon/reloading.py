"""From one set of settings to the next, whether by a reload or a restart.

All that can be wrong with new settings shows while their `Setup` is made, before anything that runs is
touched. `resume` then carries each bus over, through the store.
"""

import time
from collections.abc import Iterator, Sequence
from functools import reduce

import structlog

from harmd.config import Settings
from harmd.config.shards import Shard
from harmd.config.standards import standards_for
from harmd.core.errors import InputError
from harmd.core.results import Results
from harmd.core.site import Bus
from harmd.daemon.conversions import conversions, converted_otherwise
from harmd.daemon.scheduler import Scheduler
from harmd.engine.engine import Engine
from harmd.sinks.notify.build import build_senders
from harmd.sources.build import build_sources
from harmd.sources.contract import Source
from harmd.store.database import Store
from harmd.store.provenance import record_settings

NEED_A_RESTART = ("state_dir", "web.host", "web.port")  # the lock and the listening socket are held for good
_NOT_THE_ENGINES = {"influx", "web", "notifiers", "mutes", "log"}

log = structlog.get_logger()


class Setup:
    """Settings, with the files that they name as those are now. Nothing is started. Raises InputError."""

    def __init__(self, site: Settings, shard: Shard | None, sources: Sequence[Source] | None = None) -> None:
        self.site = site
        self.settings = settings = site if shard is None else shard.part_of(site)
        if settings.web.exposure:
            raise InputError(settings.web.exposure)
        self.sources = build_sources(settings) if sources is None else sources
        self.senders = build_senders(settings)
        self.standards = {bus.name: standards_for(bus) for bus in settings.buses}
        self.conversions = conversions(settings)

    def check_follows(self, running: "Setup") -> None:
        """Raises InputError if only a restart can lead from the `running` setup to this one."""
        if faults := list(_needing_a_restart(running.site, self.site)):
            raise InputError(
                f"{' and '.join(faults)} cannot change while harmd runs. Put that back, or restart harmd."
            )

    def changed_tables(self, running: "Setup") -> list[str]:
        """As the file names them. A change to a file that they name counts too."""
        changed = {name for name, value in self.site if value != getattr(running.site, name)}
        changed |= {"buses"} if self.standards != running.standards else set()
        changed |= {"meters"} if self.conversions != running.conversions else set()
        return [field.alias or name for name, field in Settings.model_fields.items() if name in changed]

    def mapped_otherwise(self, running: "Setup") -> set[str]:
        """The meters whose sources now decode other values. Ratios are applied behind the queue."""
        both = self.conversions.keys() & running.conversions.keys()
        return {
            name for name in both if self.conversions[name].get("map") != running.conversions[name].get("map")
        }

    def has_the_engines_of(self, running: "Setup") -> bool:
        ours, theirs = (each.settings.model_dump(exclude=_NOT_THE_ENGINES) for each in (self, running))
        return ours == theirs and self.conversions == running.conversions


def _needing_a_restart(old: Settings, new: Settings) -> Iterator[str]:
    for key in NEED_A_RESTART:
        was, asked = (reduce(getattr, key.split("."), each) for each in (old, new))
        if was != asked:
            yield f"{key} (from {was} to {asked})"


def resume(setup: Setup, store: Store, scheduler: Scheduler | None = None) -> Scheduler:
    """The buses as the store has them, or a `scheduler` that still suits. It runs on the worker's thread.

    The settings are recorded last, so after a crash on the way the next start sees the same change.
    """
    settings = setup.settings
    stale = [
        (bus, meters)
        for bus in settings.buses
        if (meters := converted_otherwise(store, bus, setup.conversions))
    ]
    if stale:
        Scheduler(settings, store, time.monotonic()).save(every_bus=True)  # the journal may hold old values
        for bus, meters in stale:
            _forget(bus, meters, settings, store)
    if scheduler is None or stale:
        scheduler = Scheduler(settings, store, time.monotonic())
    record_settings(store, settings, converted=setup.conversions)
    return scheduler


def _forget(bus: Bus, meters: Sequence[str], settings: Settings, store: Store) -> None:
    if (checkpoint := store.checkpoint(bus.name)) is None:
        return
    log.warning(
        "a meter's ratio, polarity, wiring or map has changed, so its bus is learnt afresh",
        bus=bus.name,
        meters=", ".join(meters),
    )
    engine = Engine([bus], settings.accuracy, settings.engine, thresholds=settings.alerts)
    engine.restore(bus.name, checkpoint.snapshot)
    engine.forget(bus.name, meters)
    store.write(Results(), {bus.name: checkpoint._replace(snapshot=engine.snapshot(bus.name))})

"""`harmd restate`: a replay of the kept readings with hindsight, which may take the stored results' place.

Only the period's own readings are used, as today's ratios may not have held before or after it.
"""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from zoneinfo import ZoneInfo

from rich.progress import Progress

from harmd.clock import iso
from harmd.commands.replay.engine_process import Outcome, work_through
from harmd.commands.replay.files import engine_maker, progress_bar, write_results
from harmd.config import Settings
from harmd.config.outputs import InfluxSettings
from harmd.config.standards import standards_for
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Frames
from harmd.core.results import WINDOW_S
from harmd.core.site import Bus
from harmd.core.wording import counted, did_you_mean
from harmd.daemon.conversions import conversions
from harmd.daemon.delivery import Delivery
from harmd.daemon.supervisor import Worker
from harmd.engine.align.buffering import TOLERANCE
from harmd.quality.limits.breaches import worst_of_each
from harmd.report import compliance
from harmd.report.archive import Archive
from harmd.report.period import Period, asked_period
from harmd.sinks import influx
from harmd.sources.correction import correct, meter_hookups
from harmd.store.cursors import Outbox
from harmd.store.database import STORE_FILE, Store
from harmd.store.folders import claimed, restating
from harmd.store.provenance import Converted, has_other_settings, record_restatement
from harmd.store.readings import kept_period, kept_readings
from harmd.store.restatement import Restatement, is_covered
from harmd.store.schema import TABLES, WINDOW

PATIENCE_S = 30.0  # for a running daemon that makes no headway with InfluxDB: twice its longest wait to retry
LOOK_EVERY_S = 0.25
OVERRUN_S = TOLERANCE * WINDOW_S  # a ten-minute value may be stamped so long after its window's end

Say = Callable[[str], None]


def restate(
    settings: Settings, bus: str | None, start: str | None, end: str | None, out: Path, apply: bool, say: Say
) -> None:
    """Writes what `replay --hindsight` would into `out`. Only with `apply` is the daemon's store written."""
    periods = _periods(settings, bus, start, end, say)
    settings = settings.model_copy(update={"buses": tuple(b for b in settings.buses if b.name in periods)})
    if not apply:
        _work_out(settings, periods, out)
        say("The store is as it was. To put these results in the place of its own, add --apply.")
        return
    path = settings.state_dir / STORE_FILE
    if not path.is_file():
        raise InputError(f"{path}: there is no store to apply to. For a fleet's bus, give its --shard.")
    with restating(settings.state_dir), Store(path) as store, Archive(path) as stored:
        # The readings of a window that closes from now on may not all be read.
        closed = {name: _overlap(period, stored.stored_period(name)) for name, period in periods.items()}
        _work_out(settings, periods, out)
        with Archive(out / STORE_FILE) as fresh:
            changed = [_apply(store, stored, fresh, b, closed[b.name], settings, say) for b in settings.buses]
        if not any(changed):
            raise InputError(f"{path}: no window was restated, as the kept readings cover no closed one.")
        if settings.influx is not None:
            say(_deliver(store, settings.influx))


def _periods(
    settings: Settings, name: str | None, start: str | None, end: str | None, say: Say
) -> dict[str, Period]:
    """Of each bus that has kept readings in the time asked for."""
    names = [bus.name for bus in settings.buses]
    if name is not None and name not in names:
        hint = did_you_mean(name, names) or f" Use one of: {', '.join(names)}."
        raise InputError(f'--bus: there is no bus "{name}" in these settings.{hint}')
    periods, lacking = {}, []
    for bus in names if name is None else [name]:
        if (kept := kept_period(settings.state_dir, bus)) is None:
            lacking.append(f'No readings of bus "{bus}" are kept. Check state_dir: `harmd run` keeps them.')
            continue
        first_end, last_end = (
            WINDOW_S * math.ceil(moment / WINDOW_S) for moment in (kept[0] - OVERRUN_S, kept[1])
        )
        whole = Period(first_end - WINDOW_S, last_end)
        period = _overlap(asked_period(start, end, ZoneInfo(settings.time_zone), whole), whole)
        if period.windows > 0:
            periods[bus] = period
        else:
            lacking.append(
                f'The kept readings of bus "{bus}" run from {iso(kept[0])} to {iso(kept[1])}. '
                "Change --from or --to."
            )
    if not periods:
        raise InputError(f"{settings.state_dir}: there is nothing to restate. {' '.join(lacking[:3])}")
    for note in lacking:
        say(note)
    return periods


def _overlap(one: Period, other: Period | None) -> Period:
    return Period(max(one.start, other.start), min(one.end, other.end)) if other else Period(0, 0)


def _work_out(settings: Settings, periods: dict[str, Period], out: Path) -> None:
    bar, unread = progress_bar(), Counter[str]()
    outcomes = (
        outcome
        for bus in settings.buses
        for outcome in _replay(settings, bus, periods[bus.name], out, bar, unread)
    )

    def notes() -> list[str]:
        return [
            f'Meter "{name}" is no longer read: {count:,} readings left out.'
            for name, count in unread.items()
        ]

    write_results(outcomes, settings, out, True, bar, notes, _hookups_used(settings))


def _hookups_used(settings: Settings) -> Converted:
    """For the record. Today's register maps are not part of it: the kept readings are already decoded."""
    return {name: hookup.stated() for name, hookup in meter_hookups(settings, live=True).items()}


def _replay(
    settings: Settings, bus: Bus, period: Period, out: Path, bar: Progress, unread: Counter[str]
) -> Iterator[Outcome]:
    """Each bus has an engine of its own, as a meter that two buses read is kept for both."""
    hookups, meters = meter_hookups(settings, live=True), {party.meter for party in bus.parties}
    task = bar.add_task("Restating", total=period.end - period.start)

    def rounds() -> Iterator[list[Frames]]:
        """Each has all meters' readings up to some time."""
        batches: list[Frames] = []
        reached = -math.inf
        for frames in kept_readings(settings.state_dir, bus.name, period.start, period.end + OVERRUN_S):
            if frames.meter not in meters:
                unread[frames.meter] += len(frames)
                continue
            if batches and frames.time[0] > reached:
                bar.update(task, completed=reached - period.start)
                yield batches
                batches = []
            batches.append(correct(frames, hookups.get(frames.meter)))
            reached = max(reached, frames.time[-1])
        yield batches

    alone = settings.model_copy(update={"buses": (bus,)})
    for results, dropped in work_through(engine_maker(alone), rounds(), out):
        for table in TABLES:
            rows = table.rows_in(results)
            rows[:] = [row for row in rows if period.start < row.time <= period.end]
        yield results, dropped


def _apply(
    store: Store, stored: Archive, fresh: Archive, bus: Bus, asked: Period, settings: Settings, say: Say
) -> bool:
    """Whether any of the bus's windows was replaced. Only those in the period `asked` are."""
    parties = [party.name for party in bus.parties]
    offered = [row.time for row in fresh.rows(WINDOW, bus.name, asked.start, asked.end)]
    if not (ends := [end for end in offered if is_covered(stored, fresh, bus.name, end, parties)]):
        say(f'Bus "{bus.name}": the kept readings cover none of the closed windows, which stay as they were.')
        return False
    period = Period(ends[0] - WINDOW_S, ends[-1])
    measured = stored.measured_windows(bus.name, period)
    restated = record_restatement(store, bus, settings, _hookups_used(settings), time.time())
    restatement = Restatement(store, bus.name, restated)
    restatement.replace_windows(fresh, ends, _miswired_s(fresh, bus.name, period))
    verdicts, standards = 0, standards_for(bus)
    while end := restatement.stale_verdict(period.start, period.end + compliance.WEEK_S - 1):
        week = Period(end - compliance.WEEK_S, end)
        restatement.replace_verdicts(end, worst_of_each(compliance.assessed(stored, bus, standards, week)))
        verdicts += 1

    say(
        f'Bus "{bus.name}": restated {counted(len(ends), "window")} from {iso(period.start)} to '
        f"{iso(period.end)}, and {counted(verdicts, 'assessment')} of the limits. "
        f"The earlier figures are on record, with superseded = {restated:.0f}."
    )
    if left := stored.window_count(bus.name, asked) - len(ends):
        say(f"Left as they were, as the kept readings do not cover them: {counted(left, 'window')}.")
    if (now := stored.measured_windows(bus.name, period)) < measured:
        say(
            f"Windows with measured shares fell from {measured:,} to {now:,}. Impedances are learnt from the "
            "period alone, so restate a longer one if today's settings hold for it."
        )
    if has_other_settings(stored, bus, settings, conversions(settings)):
        say("The daemon has not taken up these settings. Reload it, or new windows will lack them.")
    return True


def _miswired_s(fresh: Archive, bus: str, period: Period) -> Mapping[float, Mapping[str, float]]:
    """By the end of the window, and by party."""
    seconds: defaultdict[float, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for party, stood in fresh.wiring_faults(bus, period):
        for number in range(math.floor(stood.start / WINDOW_S), math.ceil(stood.end / WINDOW_S)):
            start, end = number * WINDOW_S, (number + 1) * WINDOW_S
            seconds[end][party] += min(end, stood.end) - max(start, stood.start)
    return seconds


def _deliver(store: Store, output: InfluxSettings) -> str:
    """Only the holder of the state folder sends, or a point under way could outlive its deletion."""
    outbox = Outbox(store, influx.destination(output))
    with ExitStack() as stack:
        try:
            stack.enter_context(claimed(store.path.parent))
        except RunError:
            is_sent, problem = _daemon_sends(outbox), "Its /healthz says why."
        else:
            problem = asyncio.run(_send_all(store, output))
            is_sent = not outbox.depth().pending
    if refusal := outbox.refusal_to_delete():
        raise RunError(
            f"the store is restated, but InfluxDB did not delete the earlier points: {refusal} "
            "Then restate again. Or give harmd a new database or bucket, which gets the whole store."
        )
    if not is_sent:
        return f"InfluxDB has yet to take all the new figures, which `harmd run` sends when it can. {problem}"
    if outbox.depth().set_aside:
        return "InfluxDB has the new figures, but for any that it refused: see `harmd resend --list`."
    return "InfluxDB has the new figures."


def _daemon_sends(outbox: Outbox) -> bool:
    """Waits while it makes headway, and says whether it emptied the outbox."""
    least, since = math.inf, time.monotonic()
    while (pending := outbox.depth().pending) and time.monotonic() < since + PATIENCE_S:
        if pending < least:
            least, since = pending, time.monotonic()
        time.sleep(LOOK_EVERY_S)
    return not pending


async def _send_all(store: Store, output: InfluxSettings) -> str:
    """Gives the reason if it could not."""
    with closing(Worker()) as worker:
        delivery = Delivery(output, store, worker)
        tasks = [asyncio.create_task(job()) for job in (delivery.run, delivery.rested)]
        done, waiting = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in waiting:
            task.cancel()
        await asyncio.wait(tasks)
        for task in done:
            task.result()
    return delivery.problem

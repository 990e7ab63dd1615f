"""Reduces the readings in a bus's buffers to a summary of each minute.

Several minutes of a window are taken together where they are in hand, which is many times faster than one by
one. Every summary is the same either way: minutes are parted wherever one changes how the next is read.
"""

import math
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Array, Mask, Reals, by_minute, leading
from harmd.core.frames import HIGHEST_ORDER, Detail, Flag, Frames
from harmd.core.results import MINUTE_S, WINDOW_S
from harmd.core.roster import Roster
from harmd.core.site import Tuning
from harmd.engine.alerts.wiring import Metering
from harmd.engine.alerts.wiring_changes import Bins
from harmd.engine.align.aggregation import Segment, split, with_fast
from harmd.engine.align.fast_readings import fast_readings
from harmd.engine.align.flagging import isolate
from harmd.engine.align.grid import TimeGrid, align, slot_length
from harmd.engine.align.mixed import bases_of, evened, grid_meters
from harmd.engine.align.screening import count_wild, screen
from harmd.engine.align.signals import observe
from harmd.engine.magnitudes.samples import step_for, sums_by_minute
from harmd.engine.pairs.fast_pairs import with_fast_pairs
from harmd.engine.pairs.search import MinuteUpdate
from harmd.engine.state import BusState

MOST_VALUES = 60_000  # voltages taken together; with more, calls no longer count and memory does


class MinuteSummary(NamedTuple):
    """One minute that had readings."""

    heard: list[bool]  # per meter
    lag_s: float
    metering: Metering
    update: MinuteUpdate
    bins: Bins | None
    segments: list[Segment]
    flagged_s: float
    squares: Reals  # as in `Minute`
    seconds: Reals
    wild: list[int]
    meters: Array | None


def summarise(
    state: BusState, end: float, until: float, roster: Roster, tuning: Tuning
) -> list[MinuteSummary]:
    """The minute with this `end`, and maybe some that follow, up to `until`. Empty if it has no readings."""
    for buffer in state.buffers:
        buffer.measure_period(end, afresh=end % WINDOW_S == MINUTE_S)
    state.magnitudes.bases = bases_of(state.buffers)
    coarse = state.magnitudes.coarse
    state.magnitudes.step_s = step_for(max(buffer.period_s for buffer in state.buffers))
    state.slot_s = slot_length(grid_meters(state.buffers, coarse), state.slot_s)
    each = (
        math.floor(MINUTE_S / state.slot_s + 0.5)
        if state.slot_s <= MINUTE_S
        else int(end % state.slot_s == 0)
    )
    if not each:
        return []
    minutes = 1 + _followers(state, end, until, each, roster)
    ends = end + MINUTE_S * np.arange(minutes)
    time = (ends[:, None] - state.slot_s * np.arange(each - 1, -1, -1)).ravel()
    screen(state.buffers, ends, roster)
    slots = align(state.buffers, time, state.slot_s, roster.bus.phases, minutes)
    slots = evened(slots, state.buffers, coarse, roster)
    minutes = leading(np.logical_or.reduce(slots.fresh.reshape(minutes, -1), axis=1))
    summaries = _summaries(state, slots.of_minutes(0, minutes), roster, tuning) if minutes else []
    for buffer in state.buffers:
        buffer.release(ends[max(len(summaries) - 1, 0)])
    return summaries


def _followers(state: BusState, end: float, until: float, each: int, roster: Roster) -> int:
    """How many more minutes can be put in slots together with this one."""
    room = math.floor(min(until - end, -end % WINDOW_S) / MINUTE_S)
    if not room or state.slot_s > MINUTE_S:
        return 0
    values = sum(buffer.readings.voltage[0].size for buffer in state.buffers if buffer.readings)
    room = min(room, MOST_VALUES // max(each * values, 1) - 1)
    ends = [end + MINUTE_S * (minute + 1) for minute in range(room)]
    return min(buffer.minutes_at_period(ends) for buffer in state.buffers) if ends else 0


def _summaries(state: BusState, slots: TimeGrid, roster: Roster, tuning: Tuning) -> list[MinuteSummary]:
    state.use_angles(Detail.POWERS not in slots.details, roster)
    if not state.learner.search.is_under_way(slots.length_s, roster):
        slots = slots.of_minutes(0, 1)
    is_open = isolate(slots, roster)
    level_pct = _typical_v(slots)[:, 1:] * (100 / roster.bus.phase_voltage_v)
    minutes = state.track(slots.orders[1:], level_pct, max(slots.length_s, MINUTE_S), tuning)
    slots = slots.of_minutes(0, minutes)
    is_open = is_open[: len(slots.time)]
    state.note_gaps(slots, state.repeats.blank_frozen(slots))

    signals, phasors = observe(slots, roster, state.basis, state.orders.tracked, state.last_i1, is_open)
    state.last_i1 = signals.i1[-1, :-1].copy()
    natural = state.basis.natural_places(state.orders.tracked) if state.basis.angles else None
    found = state.learner.search.study(signals, minutes, slots.length_s, roster, tuning, natural)
    own = slots.fresh & ~found.disturbed[:, None] & ~is_open
    taken = [
        aggregator.take(buffer, slots.time, slots.length_s, own[:, meter], roster.bus.phase_voltage_v)
        for meter, (aggregator, buffer) in enumerate(zip(state.aggregators, state.buffers, strict=True))
    ]

    usable, fresh = by_minute(~found.disturbed, minutes), by_minute(slots.fresh, minutes)
    whole = usable & ~_spoilt(slots, signals.present[:, :-1])
    lasts = [by_minute(series, minutes)[:, -1].tolist() for series in (slots.time, signals.i1, signals.v1)]
    segments = split(
        signals, phasors, slots.fresh, whole, by_minute(found.switching, minutes), slots.length_s
    )
    updates, tracked = found.updates, state.orders.tracked
    if state.basis.angles:  # a mean P and Q need no correction
        fast = fast_readings(slots, tracked, whole, signals.present[:, :-1], roster.polarity)
        segments = list(map(with_fast, segments, fast))
        updates = [
            with_fast_pairs(*each, tracked, state.basis, roster)
            for each in zip(updates, fast, by_minute(signals.i1, minutes), lasts[0], strict=True)
        ]
    columns = (
        fresh.any(axis=1).tolist(),
        slots.lag_s.tolist(),
        map(Metering, [slots] * minutes, range(minutes), by_minute(is_open, minutes), *lasts),
        updates,
        state.watch.polarity.binned(signals, usable, slots.length_s, roster),
        segments,
        ((fresh.any(axis=2) & ~usable).sum(axis=1) * slots.length_s).tolist(),
        *_spectra(slots, usable),
        count_wild(state.buffers, np.array(lasts[0]), max(slots.length_s, MINUTE_S)),
        _by_meter(state, taken, np.array(lasts[0]), roster),
    )
    return list(map(MinuteSummary._make, zip(*columns, strict=True)))


def _by_meter(state: BusState, taken: list[Frames | None], ends: Reals, roster: Roster) -> list[Array | None]:
    """Each minute's sums of every meter's own readings, if any meter is coarse."""
    if not any(state.magnitudes.coarse):
        return [None] * len(ends)
    orders = np.append(1, state.orders.tracked)
    sums = (
        sums_by_minute(frames, ends + buffer.tolerance_s, orders, roster.bus.phases)
        for frames, buffer in zip(taken, state.buffers, strict=True)
    )
    return list(np.stack(list(sums), axis=1))


def _spoilt(slots: TimeGrid, present: Mask) -> Mask:
    """[minute, slot]: those that lost a meter to a wild value, where its load would pass for the remainder's.

    A meter that loses most of a minute counts as silent instead, so that the others keep their shares.
    """
    lost = by_minute((slots.flags & Flag.WILD.value > 0) & ~present, slots.minutes)
    spoilt: Mask = (lost & (2 * lost.sum(axis=1, keepdims=True) <= lost.shape[1])).any(axis=2)
    return spoilt


def _typical_v(slots: TimeGrid) -> Reals:
    """[minute, order]: a level that a third of the slots reach, so that a passing burst does not count."""
    squares = np.fmax.reduce(slots.voltage.real**2 + slots.voltage.imag**2, axis=(1, 2), initial=0)
    ranked = np.sort(by_minute(squares, slots.minutes), axis=1)
    counts = np.count_nonzero(ranked[:, :, 0], axis=1)
    places = -1 - np.where(counts, counts, ranked.shape[1]) // 3
    typical: Reals = np.sqrt(ranked[np.arange(slots.minutes), places])
    return typical


def _spectra(slots: TimeGrid, usable: Mask) -> Reals:
    """The sums of |V|^2 over all the meters, and the time behind them. Each is [minute, phase, order]."""
    squares = slots.voltage.real**2 + slots.voltage.imag**2
    given = np.isfinite(squares)
    squares[~given] = 0
    weight = (usable * slots.length_s).repeat(squares.shape[1], axis=1)[:, None]
    sums = np.zeros((2, slots.minutes, squares.shape[2], HIGHEST_ORDER + 1))
    for target, values in zip(sums, (squares, given.astype(np.float64)), strict=True):
        totals = weight @ values.reshape(slots.minutes, weight.shape[2], -1)
        target[..., slots.orders] = totals.reshape(slots.minutes, *squares.shape[2:])
    return sums

"""One bus, from frames to results, a minute at a time.

inboxes -> slots -> signals -> steps -> pairs -> impedances --.
                       '-> stretches -> window ---------------+-> shares
"""

import math
from collections.abc import Mapping

import numpy as np

from harmd.engine import pacing, snapshot
from harmd.engine.alerts import silence
from harmd.engine.alerts.thresholds import Thresholds
from harmd.engine.alerts.wiring import standing_faults
from harmd.engine.arrays import Mask, Reals, every, some
from harmd.engine.breakers import isolate
from harmd.engine.frames import HIGHEST_ORDER, Detail, Frames
from harmd.engine.pacing import MINUTE_S
from harmd.engine.reporting import Reporter
from harmd.engine.results import Results
from harmd.engine.roster import Roster
from harmd.engine.signals import Signals, observe
from harmd.engine.site import Accuracy, Bus, Tuning
from harmd.engine.slots import Slots, align, slot_length
from harmd.engine.state import BusState
from harmd.engine.windows import WINDOW_S, Minute, split

UNNOTICED_S = 3600.0  # how long a wiring fault may have been there before it was raised


class Pipeline:
    def __init__(
        self, bus: Bus, accuracy: Mapping[str, Accuracy], tuning: Tuning, thresholds: Thresholds, live: bool
    ) -> None:
        self._roster = Roster(bus, accuracy)
        self._tuning = tuning
        self._thresholds = thresholds
        self._live = live
        self._state = BusState.fresh(self._roster)
        self._reporter = Reporter(self._roster, thresholds)

    def feed(self, frames: Frames) -> dict[str, int]:
        return self._state.inboxes[self._roster.meters.index(frames.meter)].add(frames, self._state.done)

    def advance(self, results: Results) -> None:
        inboxes = self._state.inboxes
        while (end := self._next_minute()) < math.inf and pacing.is_ready(
            inboxes, self._state.done, end, self._tuning.lateness_s
        ):
            self._work(end, results)
        for inbox in inboxes:
            inbox.limit()

    def expire(self, time: float, results: Results) -> None:
        while (end := self._next_minute()) <= time and end < math.inf:
            self._work(end, results)

    def note_silence(self, time: float, quiet_s: float, results: Results) -> None:
        ledger = self._state.board.ledger
        silence.raise_for_bus(quiet_s, self._roster, time, ledger)
        results.alerts += ledger.take_news()

    def finish(self, results: Results) -> None:
        self.expire(math.inf, results)

    def rewind(self) -> None:
        self._state.rewind()

    def snapshot(self) -> bytes:
        return snapshot.dump(self._state)

    def restore(self, data: bytes) -> None:
        self._state = snapshot.load(data).adapted_to(self._roster)

    def _next_minute(self) -> float:
        """The end of the next minute with work in it, or infinity."""
        state = self._state
        if state.window_is_open:
            return state.done + MINUTE_S
        first = min(inbox.first_from(state.done + inbox.tolerance_s) for inbox in state.inboxes)
        if first == math.inf:
            return first
        return max(pacing.minute_of(first - MINUTE_S / 2), state.done + MINUTE_S)

    def _work(self, end: float, results: Results) -> None:
        state = self._state
        if state.done == -math.inf:
            for known in state.learner.parties:
                known.redate(end - MINUTE_S)
        for inbox in state.inboxes:
            inbox.measure_period(end)
        state.slot_s = slot_length(state.inboxes, state.slot_s)
        state.minutes = [minute for minute in state.minutes if minute.end > end - WINDOW_S]
        count = math.floor(MINUTE_S / state.slot_s + 0.5) or int(end % state.slot_s == 0)
        if count:
            time = end - state.slot_s * np.arange(count - 1, -1, -1)
            slots = align(state.inboxes, time, state.slot_s, self._roster.bus.phases)
            if some(slots.fresh):
                self._absorb(slots, end, results)
            for inbox in state.inboxes:
                inbox.release(end)
        state.done = end
        self._reporter.refit(state, end)
        if end % WINDOW_S == 0 and state.minutes:
            self._reporter.close_window(state, end, results, self._live)
        elif self._live and state.minutes and state.minutes[-1].end == end:
            self._reporter.refresh(state, end, results)
        state.board.ledger.keep_only(self._roster.names, end)
        results.alerts += state.board.ledger.take_news()

    def _absorb(self, slots: Slots, end: float, results: Results) -> None:
        state, roster = self._state, self._roster
        is_open = isolate(slots, roster)
        state.note_gaps(slots, state.repeats.blank_frozen(slots))
        spell_s, heard = max(slots.length_s, MINUTE_S), np.logical_or.reduce(slots.fresh)
        state.board.silence.review(heard, spell_s, self._thresholds.silent_s, roster, end, state.board.ledger)
        squares = slots.voltage.real**2 + slots.voltage.imag**2
        state.use_angles(Detail.POWERS not in slots.details, roster)
        state.lag_s = slots.lag_s
        level_pct = np.sqrt(np.fmax.reduce(squares, axis=(1, 2))) * (100 / roster.bus.phase_voltage_v)
        state.track(slots.orders[1:], _typical(level_pct)[1:], spell_s, self._tuning)

        signals, phasors = observe(slots, roster, state.basis, state.orders.tracked, state.last_i1, is_open)
        state.last_i1 = signals.i1[-1, :-1].copy()
        fault = self._inspect(slots, is_open, signals, end)
        lesson = state.learner.study(signals, slots.length_s, roster, self._tuning, trusted=not fault)
        state.watch.polarity.add(signals, ~lesson.disturbed, slots.length_s, roster)
        results.pairs += lesson.pairs
        usable = ~lesson.disturbed
        own = slots.fresh & usable[:, None] & ~is_open
        for meter, (gauge, inbox) in enumerate(zip(state.gauges, state.inboxes, strict=True)):
            gauge.take(inbox, slots.time, slots.length_s, own[:, meter], roster.bus.phase_voltage_v)
        stretches = list(split(signals, phasors, slots.fresh, usable, lesson.switching, slots.length_s))
        flagged_s = float(np.count_nonzero(slots.fresh[lesson.disturbed].any(axis=1)) * slots.length_s)
        state.minutes.append(Minute(end, stretches, flagged_s, fault, *_spectrum(slots, squares, usable)))

    def _inspect(self, slots: Slots, is_open: Mask, signals: Signals, end: float) -> str:
        """What is wrong with the metering, if anything."""
        state, roster = self._state, self._roster
        ledger = state.board.ledger
        was_sound = not standing_faults(ledger)
        state.watch.review(slots, is_open, signals, state.orders.tracked, roster, ledger)
        faults = standing_faults(ledger)
        if was_sound and faults:
            state.learner.forget_since(end - UNNOTICED_S)
        return "; ".join(alert.message for alert in faults.values())


def _typical(level: Reals) -> Reals:
    """Per order, a level that a third of the slots reach, so that a passing burst does not count."""
    ranked = np.sort(np.fmax(level, 0), axis=0)
    count = int(np.count_nonzero(level[:, 0] > 0)) or len(level)
    typical: Reals = ranked[-1 - count // 3]
    return typical


def _spectrum(slots: Slots, squares: Reals, usable: Mask) -> tuple[Reals, Reals]:
    """The sums of |V|^2 per phase and order, and the time behind them, over all the meters."""
    squares = squares if every(usable) else squares[usable]
    sums, seconds = np.zeros((2, squares.shape[2], HIGHEST_ORDER + 1))
    finite = np.isfinite(squares)
    whole = every(finite)
    sums[:, slots.orders] = squares.sum(axis=(0, 1), where=whole or finite) * slots.length_s
    counts = len(squares) * squares.shape[1] if whole else finite.sum(axis=(0, 1))
    seconds[:, slots.orders] = counts * slots.length_s
    return sums, seconds

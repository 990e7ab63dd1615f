"""The engine's front door, and the steps that one bus goes through each minute.

feed       hold each meter's readings until the watermark passes      align/buffering.py
summarise  wild values, time grid, flags, steps, sums                 minutes.py
absorb     check the wiring; give each pair to those it measures      impedance/learning.py
conclude   refit the impedances; at a window's end, shares and alerts windows.py
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.core.results import MINUTE_S, WINDOW_S, Results
from harmd.core.roster import Roster
from harmd.core.site import Accuracy, Bus, Thresholds, Tuning
from harmd.engine.alerts.clocks import raise_or_clear
from harmd.engine.alerts.missing_data import raise_for_bus
from harmd.engine.alerts.shifts import Criteria, OrderLimit
from harmd.engine.alerts.wiring import Metering, standing_faults
from harmd.engine.align.aggregation import Minute
from harmd.engine.align.buffering import is_ready, minute_of, passed_until
from harmd.engine.checkpoint import dump, load
from harmd.engine.hindsight import Hindsight, Scratch
from harmd.engine.minutes import MinuteSummary, summarise
from harmd.engine.state import BusState
from harmd.engine.windows import close_window, refit, refit_magnitudes, rolling_rows

UNNOTICED_S = 3600.0  # how long a wiring fault may have been there before it was raised


class BusEngine:
    """One bus, from readings to rows. `Engine` documents the public methods."""

    def __init__(
        self, bus: Bus, accuracy: Mapping[str, Accuracy], tuning: Tuning, criteria: Criteria, live: bool
    ) -> None:
        self._roster = Roster(bus, accuracy)
        self._tuning = tuning
        self._criteria = criteria
        self._live = live
        self._state = BusState.fresh(self._roster)
        self.hindsight: Hindsight | None = None

    def hold_windows(self, scratch: Scratch) -> None:
        self.hindsight = Hindsight(self._roster, scratch)

    def feed(self, frames: Frames) -> dict[str, int]:
        return self._state.buffers[self._roster.meters.index(frames.meter)].add(frames, self._state.done)

    def advance(self, results: Results) -> None:
        buffers = self._state.buffers
        while (end := self._next_minute()) < math.inf and is_ready(
            buffers, self._state.done, end, self._tuning.lateness_s
        ):
            self._work(end, passed_until(buffers, end), results)
        for buffer in buffers:
            buffer.limit()

    def expire(self, time: float, results: Results) -> None:
        while (end := self._next_minute()) <= time and end < math.inf:
            self._work(end, time, results)

    def note_silence(self, time: float, quiet_s: float, results: Results) -> None:
        ledger = self._state.board.ledger
        raise_for_bus(quiet_s, self._roster, time, ledger)
        results.alerts += ledger.take_news()

    def note_clock(self, time: float, party: str, message: str, results: Results) -> None:
        ledger = self._state.board.ledger
        raise_or_clear(self._roster.bus.name, party, message, time, ledger)
        results.alerts += ledger.take_news()

    def rewind(self) -> None:
        self._state.rewind()

    def forget(self, meters: Collection[str]) -> None:
        self._state = self._state.without_learning(meters, self._roster)

    def snapshot(self) -> bytes:
        return dump(self._state)

    def restore(self, data: bytes) -> None:
        self._state = load(data).adapted_to(self._roster)

    def _next_minute(self) -> float:
        """The end of the next minute with work in it, or infinity."""
        state = self._state
        if state.window_is_open:
            return state.done + MINUTE_S
        first = min(buffer.first_from(state.done + buffer.tolerance_s) for buffer in state.buffers)
        if first == math.inf:
            return first
        return max(minute_of(first - MINUTE_S / 2), state.done + MINUTE_S)

    def _work(self, end: float, until: float, results: Results) -> None:
        """Work through the minute with this `end`, and maybe more of those that are ready `until` a time."""
        state = self._state
        if state.done == -math.inf:
            for known in state.learner.parties:
                known.redate(end - MINUTE_S)
        summaries = summarise(state, end, until, self._roster, self._tuning)
        for minute, summary in enumerate(summaries):
            self._absorb(summary, end + minute * MINUTE_S, results)
            self._conclude(end + minute * MINUTE_S, results)
        if not summaries:
            self._conclude(end, results)

    def _absorb(self, summary: MinuteSummary, end: float, results: Results) -> None:
        state, roster = self._state, self._roster
        spell_s, board = max(state.slot_s, MINUTE_S), state.board
        silent_s = self._criteria.thresholds.silent_s
        board.silence.review(summary.heard, spell_s, silent_s, roster, end, board.ledger)
        fault = self._inspect(summary.metering, end)
        results.pairs += state.learner.learn(summary.update, state.slot_s, roster, trusted=not fault)
        state.watch.polarity.add(summary.bins, roster)
        state.lag_s = summary.lag_s
        state.minutes.append(
            Minute(
                end,
                summary.segments,
                summary.flagged_s,
                fault,
                summary.squares,
                summary.seconds,
                summary.wild,
                summary.meters,
            )
        )

    def _inspect(self, metering: Metering, end: float) -> str:
        """What is wrong with the metering, if anything."""
        state, ledger = self._state, self._state.board.ledger
        was_sound = not standing_faults(ledger)
        state.watch.review(metering, state.orders.tracked, self._roster, ledger)
        faults = standing_faults(ledger)
        if was_sound and faults:
            state.learner.forget_since(end - UNNOTICED_S)
            state.magnitudes.forget_since(end - UNNOTICED_S)
            if self.hindsight:
                self.hindsight.break_off(end - UNNOTICED_S, end)
        return "; ".join(alert.message for alert in faults.values())

    def _conclude(self, end: float, results: Results) -> None:
        state = self._state
        state.minutes = [minute for minute in state.minutes if minute.end > end - WINDOW_S]
        state.done = end
        refit(state, self._roster, end)
        if end % WINDOW_S == 0:
            refit_magnitudes(state, self._roster)
        if self.hindsight:
            self.hindsight.watch(state, end)
        if end % WINDOW_S == 0 and state.minutes:
            self._close_window(end, results)
        elif self._live and state.minutes and state.minutes[-1].end == end:
            results.live += rolling_rows(state, self._roster, end)
        state.board.ledger.keep_only(self._roster.names, end)
        results.alerts += state.board.ledger.take_news()

    def _close_window(self, end: float, results: Results) -> None:
        rows = results
        if self.hindsight:
            self.hindsight.keep(self._state, end)
            rows = replace(results, windows=[], contributions=[], thevenin=[])  # those come later
        close_window(self._state, self._roster, self._criteria, end, rows, self._live)


class Engine:
    """Attributes the distortion on any number of buses.

    Results depend only on the readings, not on how they were batched, provided that no meter's readings
    lag the others' by more than `Tuning.lateness_s` when `advance` is called.
    """

    def __init__(
        self,
        buses: Sequence[Bus],
        accuracy: Mapping[str, Accuracy] | None = None,
        tuning: Tuning | None = None,
        *,
        thresholds: Thresholds | None = None,
        live: bool = False,
        utc_offset_s: Callable[[float], float] | None = None,
        voltage_limits: Mapping[str, Mapping[str, OrderLimit]] | None = None,
    ) -> None:
        """`accuracy` is by meter name. `live` adds the rolling window to the results, once a minute.

        The alerts learn each party's routine by a clock that is `utc_offset_s(time)` ahead of UTC. They quote
        the `voltage_limits`, which are by bus and order.
        """
        self._buses: dict[str, BusEngine] = {}
        for bus in buses:
            limits = (voltage_limits or {}).get(bus.name, {})
            criteria = Criteria(thresholds or Thresholds(), utc_offset_s, limits)
            self._buses[bus.name] = BusEngine(bus, accuracy or {}, tuning or Tuning(), criteria, live)
        if len(self._buses) < len(buses):
            raise InputError("two buses have the same name; each needs its own")
        self._readers: dict[str, list[BusEngine]] = {}
        for bus in buses:
            for party in bus.parties:
                self._readers.setdefault(party.meter, []).append(self._buses[bus.name])

    def feed(self, frames: Frames) -> dict[str, int]:
        """Take one meter's readings, in any order. Returns how many were dropped, by reason."""
        if frames.meter not in self._readers:
            raise InputError(f'no party reads meter "{frames.meter}"')
        dropped: dict[str, int] = {}
        for one in self._readers[frames.meter]:
            dropped |= one.feed(frames)
        return dropped

    def advance(self, bus: str | None = None) -> Results:
        """Work through every minute whose readings are all in, on one bus or on all. Cheap if none is."""
        results = Results()
        for one in self._buses.values() if bus is None else [self._bus(bus)]:
            one.advance(results)
        return results

    def expire(self, bus: str, time: float) -> Results:
        """Stop waiting for readings stamped up to `time`, on a bus that has fallen silent."""
        results = Results()
        self._bus(bus).expire(time, results)
        return results

    def note_silence(self, bus: str, time: float, quiet_s: float) -> Results:
        """Raise the alert for a bus on which no meter has been heard for `quiet_s`, unless it stands."""
        results = Results()
        self._bus(bus).note_silence(time, quiet_s, results)
        return results

    def note_clock(self, bus: str, time: float, party: str, message: str) -> Results:
        """Raise the alert on a party's clock, unless it stands. An empty `message` clears it."""
        results = Results()
        self._bus(bus).note_clock(time, party, message, results)
        return results

    def finish(self) -> Results:
        """End the recording, which closes the last window of every bus."""
        results = Results()
        for one in self._buses.values():
            one.expire(math.inf, results)
        return results

    def hold_windows(self, scratch: Scratch) -> None:
        """Before any reading: keep back the windows, shares and impedances for `with_hindsight`."""
        for one in self._buses.values():
            one.hold_windows(scratch)

    def with_hindsight(self) -> Iterator[Results]:
        """After `finish`: the windows that were held, one at a time, with what was learnt after each."""
        for one in self._buses.values():
            yield from one.hindsight.windows() if one.hindsight else ()

    def rewind(self, bus: str) -> None:
        """Accept any time again after a clock was put back. The open window goes; what was learnt stays."""
        self._bus(bus).rewind()

    def forget(self, bus: str, meters: Collection[str]) -> None:
        """Learn the bus afresh, as the values of these meters were on another scale or wiring until now."""
        self._bus(bus).forget(meters)

    def snapshot(self, bus: str) -> bytes:
        """All that one bus has learnt and has yet to work through. Its size is bounded."""
        return self._bus(bus).snapshot()

    def restore(self, bus: str, snapshot: bytes) -> None:
        """Carry on from a snapshot, keeping what still applies. Raises ValueError if it is damaged."""
        self._bus(bus).restore(snapshot)

    def _bus(self, bus: str) -> BusEngine:
        if bus not in self._buses:
            raise InputError(f'there is no bus "{bus}"')
        return self._buses[bus]

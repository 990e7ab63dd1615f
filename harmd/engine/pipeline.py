"""One bus, from frames to results. `intake` digests each minute, and the digests are absorbed in turn.

inboxes -> slots -> signals -> steps -> pairs --|-> impedances --.
                       '-> stretches -----------|-> window ------+-> shares
                                             digest
"""

import math
from collections.abc import Mapping

from harmd.core.frames import Frames
from harmd.core.results import MINUTE_S, WINDOW_S, Results
from harmd.core.roster import Roster
from harmd.core.site import Accuracy, Bus, Thresholds, Tuning
from harmd.engine import intake, pacing, snapshot
from harmd.engine.alerts import silence
from harmd.engine.alerts.wiring import Metering, standing_faults
from harmd.engine.reporting import Reporter
from harmd.engine.state import BusState
from harmd.engine.windows import Minute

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
            self._work(end, pacing.passed_until(inboxes, end), results)
        for inbox in inboxes:
            inbox.limit()

    def expire(self, time: float, results: Results) -> None:
        while (end := self._next_minute()) <= time and end < math.inf:
            self._work(end, time, results)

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

    def _work(self, end: float, until: float, results: Results) -> None:
        """Work through the minute with this `end`, and maybe more of those that are ready `until` a time."""
        state = self._state
        if state.done == -math.inf:
            for known in state.learner.parties:
                known.redate(end - MINUTE_S)
        digests = intake.take(state, end, until, self._roster, self._tuning)
        for minute, digest in enumerate(digests):
            self._absorb(digest, end + minute * MINUTE_S, results)
            self._conclude(end + minute * MINUTE_S, results)
        if not digests:
            self._conclude(end, results)

    def _absorb(self, digest: intake.Digest, end: float, results: Results) -> None:
        state, roster = self._state, self._roster
        spell_s, board = max(state.slot_s, MINUTE_S), state.board
        board.silence.review(digest.heard, spell_s, self._thresholds.silent_s, roster, end, board.ledger)
        fault = self._inspect(digest.metering, end)
        results.pairs += state.learner.learn(digest.lesson, state.slot_s, roster, trusted=not fault)
        state.watch.polarity.add(digest.bins, roster)
        state.lag_s = digest.lag_s
        state.minutes.append(
            Minute(end, digest.stretches, digest.flagged_s, fault, digest.squares, digest.seconds)
        )

    def _inspect(self, metering: Metering, end: float) -> str:
        """What is wrong with the metering, if anything."""
        state, ledger = self._state, self._state.board.ledger
        was_sound = not standing_faults(ledger)
        state.watch.review(metering, state.orders.tracked, self._roster, ledger)
        faults = standing_faults(ledger)
        if was_sound and faults:
            state.learner.forget_since(end - UNNOTICED_S)
        return "; ".join(alert.message for alert in faults.values())

    def _conclude(self, end: float, results: Results) -> None:
        state = self._state
        state.minutes = [minute for minute in state.minutes if minute.end > end - WINDOW_S]
        state.done = end
        self._reporter.refit(state, end)
        if end % WINDOW_S == 0 and state.minutes:
            self._reporter.close_window(state, end, results, self._live)
        elif self._live and state.minutes and state.minutes[-1].end == end:
            self._reporter.refresh(state, end, results)
        state.board.ledger.keep_only(self._roster.names, end)
        results.alerts += state.board.ledger.take_news()

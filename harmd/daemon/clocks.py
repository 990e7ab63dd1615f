"""Which of a live bus's meters have a wrong clock, by the majority of them and the host.

A meter's lead is its newest stamp less the host's time when that arrived. A wrong clock has a steady lead,
its offset. A backlog or a simulator in fast time has not, and old readings in real time all have the same.

Two rules keep a wrong clock from the engine, which would follow it and call the others late:

- From the first reading on, stamps ahead of the host wait until most meters are ahead too.
- A meter whose offset is ahead of the bus's, or far behind it, is left out until that changes.

A meter that falls silent keeps its vote. `now` is on the monotonic clock, in seconds.
"""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from harmd.core.frames import Frames
from harmd.core.results import WINDOW_S
from harmd.daemon.watermark import JUMP_S, QUARANTINE_S, Quarantine
from harmd.engine.alerts.clocks import WRONG_S, clock_message

STEADY_S = 15.0  # over which a lead is watched: five readings of 3 s
STEADY_DRIFT = 0.25  # of that time; fast time gains at least four times as much


@dataclass(slots=True)
class _MeterClock:
    lead_s: float
    heard_at: float
    watched: tuple[float, float]  # since when, and the lead then
    gap_s: float = 0.0  # between its last two arrivals
    offset_s: float | None = None  # the lead, once it has held steady

    def hear(self, lead_s: float, now: float) -> None:
        if now > self.heard_at:
            self.gap_s = min(now - self.heard_at, WINDOW_S)
        self.lead_s, self.heard_at = lead_s, now
        elapsed_s, moved_s = now - self.watched[0], abs(lead_s - self.watched[1])
        if moved_s > WRONG_S / 2:
            self.offset_s, self.watched = None, (now, lead_s)
        elif elapsed_s >= STEADY_S:
            is_steady = self.offset_s is not None or moved_s <= STEADY_DRIFT * elapsed_s
            self.offset_s, self.watched = lead_s if is_steady else None, (now, lead_s)


@dataclass(slots=True)
class Screened:
    """What the engine may have of some batches."""

    released: list[Frames] = field(default_factory=list)  # from earlier ones
    passed: list[Frames] = field(default_factory=list)  # one for each, and maybe empty
    refused: list[Frames] = field(default_factory=list)  # of the meters whose clock is wrong
    dropped: Counter[tuple[str, str]] = field(default_factory=Counter)  # by meter and reason


class ClockWatch:
    """One bus's meters."""

    def __init__(self, parties: Mapping[str, str], lateness_s: float, now: float) -> None:
        """`parties` are names, by meter."""
        self._parties, self._lateness_s = parties, lateness_s
        self._now, self._first_heard_at = now, math.inf
        self._date_s = time.time() - time.monotonic()
        self._clocks: dict[str, _MeterClock] = {}
        self._held = {meter: Quarantine() for meter in parties}
        self._told: dict[str, float] = {}  # by party: the offset in its alert, or 0 for none

    def screen(self, batches: Sequence[Frames], now: float, host_time: float) -> Screened:
        """`host_time` ignores any setting of the host's date since the start, which is added here."""
        self._now, host_time = now, host_time + time.time() - time.monotonic() - self._date_s
        self._first_heard_at = min(self._first_heard_at, now)
        for frames in batches:
            if len(stamps := frames.time[np.isfinite(frames.time)]):
                lead_s = float(stamps[-1]) - host_time
                self._clocks.setdefault(frames.meter, _MeterClock(lead_s, now, (now, lead_s))).hear(
                    lead_s, now
                )
        screened, errors_s, is_ahead = Screened(), self._errors_s(self._bus_offset_s()), self._is_ahead()
        wrong = {m for m, error_s in errors_s.items() if not -JUMP_S - self._lateness_s < error_s <= WRONG_S}
        for frames in batches:
            if frames.meter in wrong:
                screened.dropped[frames.meter, "clock"] += len(frames)
                screened.refused.append(frames)
                frames = frames[:0]
            elif (
                not is_ahead
                and (early := np.isfinite(frames.time) & (frames.time > host_time + WRONG_S)).any()
            ):
                self._held[frames.meter].hold(frames[early], now)
                frames = frames[~early]
            screened.passed.append(frames)
        for meter, clock in self._clocks.items():
            held = self._held[meter]
            if meter in wrong or clock.lead_s <= WRONG_S:
                held.dismiss()
            elif is_ahead:
                screened.released += held.release()
            if count := held.dropped.pop(meter, 0):
                screened.dropped[meter, "future"] += count
        return screened

    def news(self) -> Iterator[tuple[str, str]]:
        """A party and its alert's message, which is empty if its clock is right. No party means them all."""
        if (bus_s := self._bus_offset_s()) is None:
            return
        against = "the other meters'" if bus_s else "this computer's"
        errors_s = self._errors_s(bus_s)
        for meter, error_s in errors_s.items():
            party = self._parties[meter]
            is_wrong = not -WRONG_S - self._clocks[meter].gap_s <= error_s <= WRONG_S
            message = clock_message(f'{party}: the clock of meter "{meter}"', error_s, against, live=True)
            if is_wrong or abs(error_s) <= WRONG_S / 2:
                yield from self._tell(party, error_s * is_wrong, message)
        if errors_s:
            agreeing = ", ".join(f'"{m}"' for m, error_s in errors_s.items() if abs(error_s) <= WRONG_S)
            message = clock_message(f"the clock of {agreeing}", bus_s, "this computer's", live=True)
            yield from self._tell("", max(bus_s, 0), f"{message}, unless it is the computer's that is wrong")

    def _tell(self, party: str, offset_s: float, message: str) -> Iterator[tuple[str, str]]:
        told_s = self._told.get(party, math.nan)  # unknown at a start, when an alert may stand
        if bool(told_s) == bool(offset_s) and abs(told_s - offset_s) <= WRONG_S:
            return
        self._told[party] = offset_s
        if not offset_s or abs(told_s) > 0:
            yield party, ""
        if offset_s:
            yield party, message

    def _errors_s(self, bus_s: float | None) -> dict[str, float]:
        """How far each steady meter is ahead of the bus."""
        return {} if bus_s is None else {meter: offset - bus_s for meter, offset in self._offsets_s().items()}

    def _offsets_s(self) -> dict[str, float]:
        return {meter: clock.offset_s for meter, clock in self._clocks.items() if clock.offset_s is not None}

    def _bus_offset_s(self) -> float | None:
        """How far the right time is ahead of the host's. None if that cannot be told.

        Meters that are behind never outvote one that agrees with the host, as their readings may be late.
        """
        offsets = list(self._offsets_s().values())
        groups = ([other for other in offsets if abs(other - offset) <= WRONG_S] for offset in offsets)
        if self._is_majority(len(group := max(groups, key=len, default=[]))):
            offset_s = median(group)
            if offset_s > WRONG_S or (offset_s < -WRONG_S and not self._host_is_seconded()):
                return offset_s
        if self._is_ahead():  # they may yet prove to agree
            return 0.0 if len(offsets) == len(self._clocks) else None
        return 0.0 if self._host_is_seconded() or max(offsets, default=0) > WRONG_S else None

    def _is_ahead(self) -> bool:
        return self._is_majority(sum(clock.lead_s > WRONG_S for clock in self._clocks.values()))

    def _is_majority(self, meters: int) -> bool:
        """The host votes too, if some meter agrees with it or is about to be heard."""
        is_early = len(self._clocks) < len(self._parties) and self._now < self._first_heard_at + STEADY_S
        return 2 * meters > self._voters() + (is_early or self._host_is_seconded())

    def _host_is_seconded(self) -> bool:
        return any(abs(clock.lead_s) <= WRONG_S for clock in self._clocks.values())

    def _voters(self) -> int:
        """A meter that was never heard counts only for a while."""
        return len(self._parties if self._now < self._first_heard_at + QUARANTINE_S else self._clocks)

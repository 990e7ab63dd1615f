"""Keeps watch on the metering, and raises a `wiring` alert for a fault that persists."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Ints, Mask
from harmd.core.frames import Flag
from harmd.core.results import MINUTE_S, WINDOW_S, Alert
from harmd.core.roster import Roster
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.alerts.wiring_angles import wrong_sign
from harmd.engine.alerts.wiring_changes import Polarity
from harmd.engine.alerts.wiring_means import MeterMeans, WiringFault, fault, find_faults
from harmd.engine.align.grid import TimeGrid

WIRING = "wiring"
TO_RAISE = 3  # minutes with readings, in a row: a switching that straddles two minutes spoils only those
TO_CLEAR = 5  # likewise. A judgement: longer than to raise, so that a doubtful fault does not flap
# A quarter of the minute: readings further apart cannot be compared between meters.
LONGEST_COMMON_LAG_S = 15.0
# A judgement: time to commission. Later a sound bus is judged once a window, which saves work, and when
# something gives cause.
FIRST_MINUTES = 30
ROUTINE_LEAD_S = (TO_RAISE - 1) * MINUTE_S  # before a window ends: in time to withhold its shares
# Of the largest current: a change in the remainder of half that which `OPEN` takes for a fault.
CAUSE_CURRENT = 0.05
CAUSE_VOLTAGE = 0.01  # between the meters: half of what `SAME_BUS` allows
ALIKE = 0.8  # of the best meter's readings. A judgement: with fewer, a mean covers another time


class Metering(NamedTuple):
    """What shows the wiring in one `minute` of some `slots`."""

    slots: TimeGrid
    minute: int
    is_open: Mask  # [slot, meter], of that minute
    end: float  # of its last slot
    i1: list[complex]  # per party, in that slot
    v1: list[float]


@dataclass
class WiringWatch:
    polarity: Polarity
    minutes: int = 0
    streaks: dict[str, int] = field(default_factory=dict)  # by party: minutes at odds with its alert's state
    remainder_a: complex = 0j  # when last judged
    turn: int = 0  # the number of the last window that had its routine check

    def review(self, metering: Metering, tracked: Ints, roster: Roster, ledger: Ledger) -> None:
        """Take one minute. A fault that is there from the start is raised at once."""
        self.minutes += 1
        raised = standing_faults(ledger)
        turn = int((metering.end + ROUTINE_LEAD_S) // WINDOW_S)
        due, self.turn = self.minutes <= FIRST_MINUTES or self.streaks or turn != self.turn, turn
        if not (due or raised or self._gives_cause(metering.i1, metering.v1)):
            return
        self.remainder_a = metering.i1[-1]
        slots = metering.slots.of_minutes(metering.minute, metering.minute + 1)
        usable, simultaneous = _comparable(slots, metering.is_open)
        means = MeterMeans.of(slots, usable, roster, tracked)
        faults = find_faults(means, roster, simultaneous)
        # Unmetered load of the same kind as a feeder's looks like a wrong ratio, until the load changes.
        faults = {k: f for k, f in faults.items() if f.ratio is None or self.polarity.supports(k, roster)}
        if raised:
            self.polarity.forget_if_mended(roster)
        if not faults and ((simultaneous and due) or raised):
            standing = np.array([name in raised for name in roster.names[:-1]])
            faults = self.polarity.faults(roster, standing)
            faults |= self._wrong_signs(faults, means, roster)
            faults = faults or self.polarity.mirrored(roster, means, standing)
        messages = {found.party: found.message for found in faults.values()}
        heard = {roster.names[meter] for meter in means.meters.tolist()}
        self._update(messages, heard, roster, metering.end, ledger)

    def _wrong_signs(
        self, faults: dict[int, WiringFault], means: MeterMeans, roster: Roster
    ) -> dict[int, WiringFault]:
        """Those among the `faults` in the changes that a wrong sign explains: it looks like a turn."""
        text = "wrong sign of angles or Q: its load steps match the other meters' only if its Q is reversed"
        return {
            party: fault(roster, party, f"{text}. {wrong_sign(means.has_angles(party))}")
            for party in faults
            if means.rotation[means.meters == party].sum() <= 0 and self.polarity.mirrors(party, roster)
        }

    def _gives_cause(self, currents: list[complex], voltages: list[float]) -> bool:
        """A fault that begins on a sound bus upsets the balance of its currents, or of its voltages."""
        return bool(
            abs(currents[-1] - self.remainder_a) > CAUSE_CURRENT * max(map(abs, currents))
            or max(voltages) - min(voltages) > CAUSE_VOLTAGE * max(voltages)
        )

    def _update(
        self, messages: dict[str, str], heard: set[str], roster: Roster, time: float, ledger: Ledger
    ) -> None:
        """`messages` are this minute's faults, by party."""
        raised = standing_faults(ledger)
        for party in sorted(messages.keys() | raised.keys() | self.streaks.keys()):
            if party in roster.names and party not in heard:
                continue
            streak = self.streaks.pop(party, 0) + 1
            if (party in messages) == (party in raised):
                continue
            if streak < (TO_CLEAR if party in raised else min(TO_RAISE, self.minutes)):
                self.streaks[party] = streak
            elif party in messages:
                ledger.raise_(Alert(time, roster.bus.name, party, WIRING, "", "raised", messages[party]))
            else:
                ledger.clear(raised[party], time, "no longer seen")


def _comparable(slots: TimeGrid, is_open: Mask) -> tuple[Mask, bool]:
    """The [slot, meter] readings that show the wiring, and whether the meters' cover nearly the same time."""
    usable = slots.fresh & ~is_open & np.isfinite(slots.voltage[..., 0]).all(axis=2)
    usable &= (slots.flags & Flag.EVENT.value) == 0
    counts = usable.sum(axis=0)
    alike = bool(((counts == 0) | (counts >= ALIKE * counts.max())).all())
    return usable, alike and bool(slots.lag_s[0] <= LONGEST_COMMON_LAG_S)


def standing_faults(ledger: Ledger) -> dict[str, Alert]:
    """By party."""
    return {alert.party: alert for alert in ledger.standing if alert.kind == WIRING}

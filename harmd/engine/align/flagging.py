"""Flags what in the time grid says nothing about steady distortion.

That is a dip, swell or interruption; a feeder that is switched out; a meter that repeats its values while the
others show change; and readings that lack something which shares need.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals, by_minute
from harmd.core.frames import PHASES
from harmd.core.roster import Roster
from harmd.core.site import Tuning
from harmd.engine.align.grid import TimeGrid

# From the sliding voltage. A reading that holds only part of a dip stays above 90 %; a tap step is less than
# this.
DEPARTURE = 0.02
SLIDING_SLOTS = 4  # either side; their median follows a lasting step and ignores a brief departure
LONGEST_BRIEF_SLOT_S = 10.0  # longer readings dilute a dip, and a neighbour is too much to give up

# Of the largest current on the bus, over all orders: about the noise of a meter with no current.
NO_CURRENT = 0.003
OTHER_VOLTAGE = 0.02  # from the bus's voltage: more than two class 1 transformers on one bus differ by
FROZEN_S = 30.0  # longer than a live meter takes to refresh
FROZEN_SLOTS = 3  # for slow meters. A judgement: one or two repeats may be a poll that came early


def is_calm(level_pu: Reals, marked: Mask, slot_s: float, tuning: Tuning) -> bool:
    """A quick test: if it holds, no part of these slots is disturbed."""
    lowest, highest = np.fmin.reduce(level_pu), np.fmax.reduce(level_pu)
    restless = slot_s <= LONGEST_BRIEF_SLOT_S and (highest - lowest > DEPARTURE).any()
    outside = (lowest < tuning.dip_pct / 100).any() or (highest > tuning.swell_pct / 100).any()
    return not (restless or outside or marked.any())


def disturbed_slots(level_pu: Reals, marked: Mask, slot_s: float, tuning: Tuning) -> Mask:
    """The slots to leave out.

    `level_pu` is the fundamental voltage, [slot, channel], NaN where absent. `marked` are the slots that an
    instrument flagged itself.
    """
    if is_calm(level_pu, marked, slot_s, tuning):
        return marked.copy()
    events = marked | ((level_pu < tuning.dip_pct / 100) | (level_pu > tuning.swell_pct / 100)).any(axis=1)
    if slot_s > LONGEST_BRIEF_SLOT_S:
        return events
    events |= (np.abs(level_pu - _sliding_median(level_pu)) > DEPARTURE).any(axis=1)
    widened = events.copy()
    widened[1:] |= events[:-1]
    widened[:-1] |= events[1:]
    return widened


def _sliding_median(level: Reals) -> Reals:
    count = len(level)
    near = np.arange(count)[:, None] + np.arange(-SLIDING_SLOTS, SLIDING_SLOTS + 1)
    inside = (near >= 0) & (near < count)
    ranked = np.sort(np.where(inside[..., None], level[near % count], np.nan), axis=1)  # NaN sorts last
    middle = np.isfinite(ranked).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(ranked, middle, axis=1)[:, 0]


def isolate(slots: TimeGrid, roster: Roster) -> Mask:
    """[slot, meter]: the breakers that are open. Their meters' values are replaced in `slots`.

    Such a meter may see a dead cable or the next section's voltage. It is given the bus's, and no current.
    """
    size = np.abs(slots.current[..., 0]).max(axis=2)
    floor = NO_CURRENT * np.fmax.reduce(size, axis=1, keepdims=True)
    is_open: Mask = size < floor
    if not is_open.any():
        return is_open
    is_open &= np.sqrt(np.nansum(np.abs(slots.current) ** 2, axis=3)).max(axis=2) < floor
    rows, busiest = np.arange(len(size)), np.nan_to_num(size).argmax(axis=1)
    bus = slots.voltage[rows, busiest]
    level = np.abs(bus[:, None, :, 0])
    differs = (np.abs(np.abs(slots.voltage[..., 0]) - level) > OTHER_VOLTAGE * level).any(axis=2)
    is_feed = roster.is_utility[:-1]
    is_open &= differs | (is_feed & (is_feed.sum() > 1))
    slots.voltage[is_open] = bus[np.nonzero(is_open)[0]]
    slots.current[is_open] = 0
    if slots.power is not None:
        slots.power[is_open] = 0
    return is_open


@dataclass
class Repeats:
    """Arrays are [meter]."""

    last: Reals  # a checksum of its latest reading
    missed: Ints  # slots since it last changed in which another meter did

    @classmethod
    def none(cls, meters: int) -> Self:
        return cls(np.zeros(meters), np.zeros(meters, np.int64))

    def blank_frozen(self, slots: TimeGrid) -> Mask:
        """Turn the frozen readings in `slots` into gaps. Returns [minute, meter]: frozen at its end."""
        parts = (slots.voltage + slots.current).view(np.float64).reshape(*slots.fresh.shape, -1)
        parts[np.isnan(parts)] = 0
        sums = parts.sum(axis=2)
        same = (sums == np.concatenate([self.last[None], sums[:-1]])) & (sums != 0)
        self.last = sums[-1].copy()
        frozen = np.zeros((slots.minutes, len(self.last)), bool)
        if not (same & slots.fresh).any():
            self.missed[slots.fresh.any(axis=0)] = 0
            return frozen
        for minute, repeated in enumerate(by_minute(same, slots.minutes)):
            frozen[minute] = self._blank(slots.of_minutes(minute, minute + 1), repeated)
        return frozen

    def _blank(self, slots: TimeGrid, same: Mask) -> Mask | bool:
        if not (same & slots.fresh).any():
            self.missed[slots.fresh.any(axis=0)] = 0
            return False
        moving = (slots.fresh & ~same).any(axis=1)
        most = max(FROZEN_S / slots.length_s, FROZEN_SLOTS)
        for meter in range(len(self.last)):
            run = np.cumsum(~same[:, meter])
            missed = np.bincount(run, moving & same[:, meter])
            missed[0] += self.missed[meter]
            self.missed[meter] = missed[-1]
            frozen = same[:, meter] & (missed[run] >= most)
            slots.voltage[frozen, meter] = slots.current[frozen, meter] = np.nan
            slots.fresh[frozen, meter] = False
        return self.missed >= most


def is_whole(slots: TimeGrid) -> bool:
    """Whether it is plain from the last slot that no meter lacks anything."""
    fundamentals = slots.voltage[-1, ..., 0] + slots.current[-1, ..., 0]
    return bool((slots.fresh[-1, :, None] & np.isfinite(fundamentals)).all())


def what_is_lacking(slots: TimeGrid, meter: int) -> str:
    """In words that follow the meter's name, or empty if nothing is lacking."""
    values = slots.voltage[:, meter], slots.current[:, meter]
    if np.isfinite(values[0][-1, :, 0] + values[1][-1, :, 0]).all():
        return ""
    voltage, current = (np.isfinite(part).sum(axis=0) > 0 for part in values)  # [phase, order]
    given = [part for part in (voltage, current) if part.any()]
    phases = [PHASES[phase] for phase in range(len(voltage)) if all(part[phase].any() for part in given)]
    lacks = {
        "no voltage": not voltage.any(),
        "no current": not current.any(),
        "no fundamental": not all(part[:, 0].any() for part in given),
        f"only {' and '.join(phases) or 'parts of the phases'}": len(phases) < len(voltage),
    }
    found = [text for text, is_so in lacks.items() if is_so]
    return f"gives {' and '.join(found)}" if found else ""

"""Finds a meter that repeats its values, to the last digit, while the bus's other meters show change."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals, by_minute, some
from harmd.engine.slots import Slots

FROZEN_S = 30.0  # longer than a live meter takes to refresh
FROZEN_SLOTS = 3


@dataclass
class Repeats:
    """Arrays are [meter]."""

    last: Reals  # a checksum of its latest reading
    missed: Ints  # slots since it last changed in which another meter did

    @classmethod
    def none(cls, meters: int) -> Self:
        return cls(np.zeros(meters), np.zeros(meters, np.int64))

    def blank_frozen(self, slots: Slots) -> Mask:
        """Turn the frozen readings in `slots` into gaps. Returns [minute, meter]: frozen at its end."""
        parts = (slots.voltage + slots.current).view(np.float64).reshape(*slots.fresh.shape, -1)
        parts[np.isnan(parts)] = 0
        sums = parts.sum(axis=2)
        same = (sums == np.concatenate([self.last[None], sums[:-1]])) & (sums != 0)
        self.last = sums[-1].copy()
        frozen = np.zeros((slots.minutes, len(self.last)), bool)
        if not some(same & slots.fresh):
            self.missed[slots.fresh.any(axis=0)] = 0
            return frozen
        for minute, repeated in enumerate(by_minute(same, slots.minutes)):
            frozen[minute] = self._blank(slots.of_minutes(minute, minute + 1), repeated)
        return frozen

    def _blank(self, slots: Slots, same: Mask) -> Mask | bool:
        if not some(same & slots.fresh):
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

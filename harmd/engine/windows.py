"""The running sums of a window, kept per stretch.

A stretch is part of a minute in which the same meters were present and no capacitor or breaker switched, so
that every admittance is constant within it. The last ten minutes of stretches are the rolling window.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals, by_minute
from harmd.engine.orders import reindex
from harmd.engine.signals import Signals

MOST_CUTS = 8  # in one minute


@dataclass(frozen=True)
class Stretch:
    """Sums are over time, so a mean is a sum divided by `seconds`."""

    time: float  # of its last slot
    seconds: float
    present: Mask  # [party]
    closed: Mask  # [party]
    fresh_s: Reals  # [party]: the time for which it had readings of its own
    v1: float
    i1: Phasors  # [party]
    products: Phasors  # [party, order, V and I, V and I]: of each with the conjugate of each

    @classmethod
    def total(cls, stretches: Sequence[Self]) -> Self:
        if len(stretches) == 1:
            return stretches[0]
        return cls(
            stretches[-1].time,
            sum(part.seconds for part in stretches),
            np.any([part.present for part in stretches], axis=0),
            np.any([part.closed for part in stretches], axis=0),
            np.sum([part.fresh_s for part in stretches], axis=0),
            sum(part.v1 for part in stretches),
            np.sum([part.i1 for part in stretches], axis=0),
            np.sum([part.products for part in stretches], axis=0),
        )

    @property
    def load_s(self) -> Phasors:
        """[party]: the fundamental admittance."""
        return self.i1 / self.v1

    def over(self, old: Ints, new: Ints) -> Self:
        return replace(self, products=reindex(self.products, old, new, 1))


@dataclass(frozen=True)
class Minute:
    """The stretches of one minute, and the bus voltage at every order, attributed or not."""

    end: float
    stretches: list[Stretch]
    flagged_s: float
    fault: str  # in the metering, or empty
    squares: Reals  # [phase, order from 0]: sums of |V|^2 over time
    seconds: Reals  # [phase, order from 0]: the time behind each sum


def split(
    signals: Signals, phasors: Phasors, fresh: Mask, usable: Mask, switching: Reals, slot_s: float
) -> list[list[Stretch]]:
    """Each minute's stretches. `usable` and `switching`, the size of a reactive step, are [minute, slot]."""
    minutes = len(usable)
    keys = by_minute(np.concatenate([signals.present, signals.closed], axis=1), minutes)
    is_plain = keys.all(axis=(1, 2)) & (usable & (switching == 0)).all(axis=1)
    groups = [
        [usable[minute]] if plain else _groups(keys[minute], usable[minute], switching[minute])
        for minute, plain in enumerate(is_plain.tolist())
    ]
    owners = [minute for minute, own in enumerate(groups) for _ in own]
    if not owners:
        return [[] for _ in groups]
    members = np.array([group for own in groups for group in own])
    slots = by_minute(np.arange(len(signals)), minutes)[owners]
    stretches = _sums(signals, phasors, fresh, slots, members, slot_s)
    return [list(islice(stretches, len(own))) for own in groups]


def _groups(keys: Mask, usable: Mask, switching: Reals) -> list[Mask]:
    """The slots of each of one minute's stretches. `keys` are the parties present, and those closed."""
    cuts = (switching > np.sort(switching)[::-1][MOST_CUTS:].max(initial=0)).cumsum().tolist()
    groups: defaultdict[tuple[int, bytes], Mask] = defaultdict(lambda: np.zeros(len(usable), bool))
    for slot in (usable & keys[:, : keys.shape[1] // 2].any(axis=1)).nonzero()[0].tolist():
        groups[cuts[slot], keys[slot].tobytes()][slot] = True
    return list(groups.values())


def _sums(
    signals: Signals, phasors: Phasors, fresh: Mask, slots: Ints, members: Mask, slot_s: float
) -> Iterator[Stretch]:
    """`slots` are those of each stretch's minute, and `members` marks its own. Both are [stretch, slot]."""
    weight = members * slot_s
    last = (slots * members).max(axis=1)
    present = signals.present[last]
    fresh = np.concatenate([fresh, fresh.all(axis=1, keepdims=True)], axis=1)
    series = phasors[slots]
    weighted = series.conj() * weight[:, :, None, None, None]
    return map(
        Stretch,
        signals.time[last].tolist(),
        (members.sum(axis=1) * slot_s).tolist(),
        present,
        signals.closed[last],
        (fresh[slots] & members[..., None]).sum(axis=1) * slot_s * present,
        (signals.v1[slots, -1] * weight).sum(axis=1).tolist(),
        (signals.i1[slots] * weight[..., None]).sum(axis=1),
        series.transpose(0, 2, 3, 4, 1) @ weighted.transpose(0, 2, 3, 1, 4),
    )

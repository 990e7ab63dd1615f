"""The running sums of a window, kept per stretch.

A stretch is part of a minute in which the same meters were present and no capacitor or breaker switched, so
that every admittance is constant within it. The last ten minutes of stretches are the rolling window.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.engine.arrays import Ints, Mask, Phasors, Reals, every, some
from harmd.engine.orders import reindex
from harmd.engine.signals import Signals

WINDOW_S = 600.0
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
) -> Iterator[Stretch]:
    """The stretches of one minute's slots. `switching` is the size of each slot's reactive step, or zero."""
    if every(usable) and every(signals.present) and every(signals.closed) and not some(switching):
        yield _sum(signals, phasors, fresh, slot_s)
        return
    cuts = switching > np.sort(switching)[::-1][MOST_CUTS:].max(initial=0)
    keys = np.column_stack([np.cumsum(cuts), signals.present, signals.closed])
    groups: dict[bytes, list[int]] = {}
    for slot in np.flatnonzero(usable & signals.present.any(axis=1)).tolist():
        groups.setdefault(keys[slot].tobytes(), []).append(slot)
    for slots in groups.values():
        yield _sum(signals[np.array(slots)], phasors[slots], fresh[slots], slot_s)


def _sum(signals: Signals, phasors: Phasors, fresh: Mask, slot_s: float) -> Stretch:
    series = phasors.transpose(1, 2, 3, 0)
    counts = len(fresh) if every(fresh) else np.append(fresh.sum(axis=0), fresh.all(axis=1).sum())
    return Stretch(
        float(signals.time[-1]),
        len(signals) * slot_s,
        signals.present[0].copy(),
        signals.closed[0].copy(),
        counts * slot_s * signals.present[0],
        float(signals.v1[:, -1].sum()) * slot_s,
        signals.i1.sum(axis=0) * slot_s,
        series @ series.conj().swapaxes(2, 3) * slot_s,
    )

"""Makes A/B comparisons where nothing switched, in the quiet stretches between steps."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals, by_minute
from harmd.engine.signals import Signals
from harmd.engine.steps import Geometry


@dataclass(frozen=True)
class Quiet:
    """Arrays are [minute, comparison, party, ...], and zero where a step, dip or gap spoils a comparison."""

    time: Reals  # [minute]: of its last comparison
    valid: Mask
    v1_change: Reals
    i1_change: Phasors
    change: Reals
    latest: Signals  # for each minute one slot, as the operating point


def quiet_comparisons(signals: Signals, unsettled: Mask, stop: int, geometry: Geometry) -> Quiet:
    """The comparisons that end just before slot `stop`.

    `unsettled` is [minute, slot], over the slots that each minute's comparisons span.
    """
    minutes, length = len(unsettled), geometry.length
    each = unsettled.shape[1] - length + 1
    part = slice(stop - minutes * each - length + 1, stop)
    firsts: Ints = part.start + each * np.arange(minutes)
    absent = ~(signals.present & signals.closed)[firsts[:, None] + np.arange(unsettled.shape[1])]
    spoilt = unsettled[..., None] | absent
    valid = ~reduce(np.logical_or, [spoilt[:, lag : lag + each] for lag in range(length)])
    weight = valid / geometry.side

    def changes(series: Array) -> Array:
        apart = series[part][geometry.separation :] - series[part][: -geometry.separation]
        total = reduce(np.add, [apart[lag : lag + minutes * each] for lag in range(geometry.side)])
        masked: Array = by_minute(total, minutes) * weight.reshape(valid.shape + (1,) * (series.ndim - 2))
        return masked

    lasts = firsts + unsettled.shape[1] - 1
    latest = signals[lasts - valid.any(axis=2)[:, ::-1].argmax(axis=1)]
    return Quiet(
        signals.time[lasts], valid, changes(signals.v1), changes(signals.i1), changes(signals.values), latest
    )

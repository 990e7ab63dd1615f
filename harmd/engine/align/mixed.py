"""Keeps a bus's poorest meter from dragging the others down.

The time grid, the pairs and the superposition are for the meters that give angles, or P and Q, at the best
rate. A meter with magnitudes only, or a far slower one, is a *coarse* meter: there it counts as absent, and
`magnitudes` then takes its party's share out of the remainder.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmd.core.arrays import TINY, Mask
from harmd.core.frames import Detail
from harmd.core.results import ShareBasis
from harmd.core.roster import Roster
from harmd.engine.align.buffering import MeterBuffer
from harmd.engine.align.grid import TimeGrid

LONGEST_FINE_S = 25.0  # readings up to this far apart still show most load steps
SLOWER = 5.0  # times the best meter's period. A judgement: a grid that much coarser loses most of the pairs
_BASES: dict[Detail, ShareBasis] = {
    Detail.MAGNITUDES: "magnitudes",
    Detail.POWERS: "powers",
    Detail.PHASORS: "angles",
}


def bases_for(meters: Sequence[tuple[Detail, float]]) -> list[ShareBasis]:
    """What each share will rest on, by its meter's detail and period. A coarse meter's is "magnitudes"."""
    best_s = min(
        (period for detail, period in meters if period and detail > Detail.MAGNITUDES), default=np.inf
    )
    longest_s = max(LONGEST_FINE_S, SLOWER * best_s)
    return ["magnitudes" if period > longest_s else _BASES[detail] for detail, period in meters]


def bases_of(buffers: Sequence[MeterBuffer]) -> list[ShareBasis]:
    return bases_for([(b.readings.detail if b.readings else Detail.PHASORS, b.period_s) for b in buffers])


def grid_meters(buffers: Sequence[MeterBuffer], coarse: list[bool]) -> Sequence[MeterBuffer]:
    """Those whose periods set the grid."""
    return [b for b, is_so in zip(buffers, coarse, strict=True) if b.readings and not is_so] or buffers


def stand_in(coarse: list[bool], roster: Roster) -> int | None:
    """A coarse incomer for which the other meters' sum stands in. Its party is then all the rest."""
    feeds = np.flatnonzero(roster.is_utility[:-1]).tolist()
    return feeds[0] if len(feeds) == 1 and coarse[feeds[0]] and not all(coarse) else None


def evened(slots: TimeGrid, buffers: Sequence[MeterBuffer], coarse: list[bool], roster: Roster) -> TimeGrid:
    """The grid, with every meter as good as the best, or else absent."""
    details = [Detail.MAGNITUDES if is_so else one for one, is_so in zip(slots.details, coarse, strict=True)]
    if len(set(details) - {None}) < 2:
        return slots
    voltage, current = slots.voltage, slots.current
    stale = [is_so and b.period_s > 2 * slots.length_s for b, is_so in zip(buffers, coarse, strict=True)]
    voltage[:, stale] = current[:, stale] = np.nan
    has_angles, has_powers = (np.array(details) == kind for kind in (Detail.PHASORS, Detail.POWERS))
    if has_angles.any() and has_powers.any() and slots.power is not None:
        # P and Q give a current's angle to the bus voltage, whose own angle another meter gives.
        bus = np.nansum(voltage[:, has_angles], axis=1, keepdims=True)
        voltage[:, has_powers] *= np.where(bus == 0, np.nan, bus * (1 / (np.abs(bus) + TINY)))
        squares = np.abs(voltage[:, has_powers]) ** 2
        current[:, has_powers] = (
            slots.power[:, has_powers].conj() * voltage[:, has_powers] * (1 / (squares + TINY))
        )
        details = [Detail.PHASORS if one == Detail.POWERS else one for one in details]
    slots = replace(slots, details=details)
    feed = stand_in(coarse, roster)
    return slots if feed is None else _summed(slots, feed, np.logical_not(coarse))


def _summed(slots: TimeGrid, feed: int, fine: Mask) -> TimeGrid:
    heard = fine[:, None, None] & np.isfinite(slots.voltage[..., :1] + slots.current[..., :1])
    if not heard.any():
        return slots
    count = np.where(heard.any(axis=1), heard.sum(axis=1), np.nan)
    slots.voltage[:, feed] = np.where(heard, slots.voltage, 0).sum(axis=1) * (1 / count)
    slots.current[:, feed] = np.where(heard, slots.current, 0).sum(axis=1) + 0 * count
    slots.details[feed] = slots.details[int(heard.any(axis=(0, 2, 3)).argmax())]
    if slots.details[feed] == Detail.POWERS and slots.power is not None:
        power = slots.power[:, feed] = np.where(heard, slots.power, 0).sum(axis=1) + 0 * count
        slots.current[:, feed] = np.abs(power) / (np.abs(slots.voltage[:, feed]) + TINY)
    return slots

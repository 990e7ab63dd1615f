"""Tells which of a bus's feeds and feeders are switched out, from their carrying no current."""

import numpy as np

from harmd.core.arrays import Mask, some
from harmd.core.roster import Roster
from harmd.engine.slots import Slots

NO_CURRENT = 0.003  # of the largest current on the bus, over all orders together
OTHER_VOLTAGE = 0.02


def isolate(slots: Slots, roster: Roster) -> Mask:
    """[slot, meter]: the breakers that are open. Their meters' values are replaced in `slots`.

    Such a meter may see a dead cable or the next section's voltage. It is given the bus's, and no current.
    """
    size = np.abs(slots.current[..., 0]).max(axis=2)
    floor = NO_CURRENT * np.fmax.reduce(size, axis=1, keepdims=True)
    is_open: Mask = size < floor
    if not some(is_open):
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

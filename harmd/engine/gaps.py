"""What a meter's readings lack, of all that shares need."""

import numpy as np

from harmd.core.arrays import every
from harmd.core.frames import PHASES, Detail
from harmd.engine.slots import Slots


def is_whole(slots: Slots) -> bool:
    """Whether it is plain from the last slot that no meter lacks anything."""
    fundamentals = slots.voltage[-1, ..., 0] + slots.current[-1, ..., 0]
    return (
        Detail.MAGNITUDES not in slots.details and every(slots.fresh[-1]) and every(np.isfinite(fundamentals))
    )


def of_meter(slots: Slots, meter: int) -> str:
    """In words that follow the meter's name, or empty if nothing is lacking."""
    values, detail = (slots.voltage[:, meter], slots.current[:, meter]), slots.details[meter]
    if detail != Detail.MAGNITUDES and np.isfinite(values[0][-1, :, 0] + values[1][-1, :, 0]).all():
        return ""
    voltage, current = (np.isfinite(part).sum(axis=0) > 0 for part in values)  # [phase, order]
    given = [part for part in (voltage, current) if part.any()]
    phases = [PHASES[phase] for phase in range(len(voltage)) if all(part[phase].any() for part in given)]
    lacks = {
        "magnitudes only": detail == Detail.MAGNITUDES and len(given) == 2,
        "no voltage": not voltage.any(),
        "no current": not current.any(),
        "no fundamental": not all(part[:, 0].any() for part in given),
        f"only {' and '.join(phases) or 'parts of the phases'}": len(phases) < len(voltage),
    }
    found = [text for text, is_so in lacks.items() if is_so]
    return f"gives {' and '.join(found)}" if found else ""

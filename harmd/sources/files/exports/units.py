"""What a column of magnitudes holds when its name gives no unit: volts or amperes, or percent."""

import numpy as np

from harmd.engine.arrays import Reals
from harmd.sources.files.context import Context
from harmd.sources.files.exports.plan import THD, Channel
from harmd.sources.files.exports.table import Piece

AGREEMENT = 0.15  # between a THD and the one that its orders give; few exports have all of them
_ABSOLUTE = {"voltage": ("V", "volts"), "current": ("A", "amperes")}


def settle_units(pieces: list[Piece], place: str, context: Context) -> None:
    """Gives every magnitude a unit, and says why."""
    for quantity, (unit, name) in _ABSOLUTE.items():
        bare = [p for p in pieces if any(_is_bare(channel, quantity) for channel in p.values)]
        if not bare:
            continue
        is_100 = _near(_gathered(bare, quantity, 1), 100, 0.0001)
        in_percent = is_100 or _near(_sum_over_thd(bare, quantity), 1, AGREEMENT)
        why = "its fundamental is 100" if is_100 else "its orders add up to its THD"
        context.tally.note(
            f"{place}: {quantity} has no unit, and is taken as "
            + (f"percent, as {why}." if in_percent else f"{name}.")
            + " If it is not, give its unit with --map."
        )
        for piece in bare:
            settled = {}
            for channel, values in piece.values.items():
                is_percent = in_percent and (is_100 or channel.order != 1)
                given = channel._replace(unit="%" if is_percent else unit)
                settled[given if _is_bare(channel, quantity) else channel] = values
            piece.values = settled


def _is_bare(channel: Channel, quantity: str) -> bool:
    return channel.quantity == quantity and channel.unit is None and (channel.order or 0) >= 1


def _gathered(pieces: list[Piece], quantity: str, order: int) -> list[Reals]:
    return [v for p in pieces for c, v in p.values.items() if _is_bare(c, quantity) and c.order == order]


def _sum_over_thd(pieces: list[Piece], quantity: str) -> list[Reals]:
    ratios = []
    for piece in pieces:
        for total, thd in piece.values.items():
            if (total.quantity, total.order) == (quantity, THD):
                own = (c for c in piece.values if (c.meter, c.phase) == (total.meter, total.phase))
                squares = [piece.values[c] ** 2 for c in own if _is_bare(c, quantity) and c.order != 1]
                if squares:
                    ratios.append(np.sqrt(np.nansum(squares, axis=0))[thd > 0] / thd[thd > 0])
    return ratios


def _near(parts: list[Reals], target: float, tolerance: float) -> bool:
    """Whether four in five of the values are, leaving aside those of a dead circuit."""
    values = np.concatenate([np.zeros(0), *parts])
    values = values[values > 0]
    return bool(len(values) and np.mean(np.abs(values / target - 1) <= tolerance) >= 0.8)

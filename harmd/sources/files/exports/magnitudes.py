"""Settles what one meter's numbers mean where its columns leave that open, and checks them against physics.

A stated unit ranks first. A magnitude with none is in volts or amperes, or in percent: the fundamental, the
THD column, the powers and the sizes that a network can have show which. Where they do not, harmd asks.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.core.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.exports.column_names import LINE_TO_LINE, PERCENTS, PHASE_NAMES
from harmd.sources.files.exports.plan import RMS, THD, ExportChannel
from harmd.sources.files.exports.table import SheetPiece

AGREEMENT = 0.15  # between a THD and the one that its orders give; few exports have all of them
CLOSE = 0.02  # the same, where rounding is all that is left
LEAST_PART = 0.6  # of a THD, which a table with the 5th and the 7th holds. A judgement
MOST = 0.8  # of the readings, which must agree before they are evidence
LIVE_PU = (0.7, 1.3)  # wider than any supply's tolerance, and narrower than a factor of the root of 3
KILOVOLT_LEVELS = (1.5, 45)  # networks of 3 to 72 kV. No network has so few volts
# Of a THD in percent. EN 50160 allows a voltage 8, and the current of a bare rectifier reaches about 150.
LARGEST_THD_PCT = {"voltage": 30, "current": 250}
LEAST_THD_PCT = 0.1  # of a voltage with its 5th: a class A instrument's own error is half of this
MOST_ENTRIES = 6  # of a map in a message: one for each quantity and phase
ABSOLUTE = {"voltage": ("V", "volts"), "current": ("A", "amperes")}


def settle(meter: str, pieces: list[SheetPiece], context: Context) -> None:
    """Gives every magnitude a unit and takes its sign away, in place. Raises InputError."""
    sheets: dict[str, list[SheetPiece]] = defaultdict(list)
    for piece in pieces:
        sheets[piece.place].append(piece)
    _settle_levels(meter, pieces, context)
    for place, own in sheets.items():
        times = np.unique(np.concatenate([piece.time for piece in own]))
        near = [p for p in pieces if p.time.min() <= times[-1] and p.time.max() >= times[0]]
        like: bool | None = None
        for quantity in ABSOLUTE:
            harmonics = _Harmonics(meter, place, quantity, own, near, times, context)
            like = harmonics.settle_unit(like)
            harmonics.check()
    for piece in pieces:
        for channel, values in piece.values.items():
            if channel.quantity in ABSOLUTE and (signed := int((values < 0).sum())):
                context.tally.count(f"Magnitudes with a minus sign in {piece.place}, read without it", signed)
                piece.values[channel] = np.abs(values)


def nominal_v(meter: str, phase: int, context: Context) -> float:
    """What the meter should read, by the site. NaN without one."""
    if not (bus := context.bus_of(meter)):
        return np.nan
    return context.hookup_of(meter).voltage_read_v(bus, between_lines=phase >= LINE_TO_LINE)


def _settle_levels(meter: str, pieces: list[SheetPiece], context: Context) -> None:
    """Of the fundamental and the rms voltage, which should be near a network's level and alike in size."""
    found: dict[tuple[str, int | None, str | None], dict[int, list[Reals]]] = defaultdict(dict)
    for piece in pieces:
        for c, values in piece.values.items():
            if c.quantity == "voltage" and c.order in (RMS, 1):
                found[piece.place, c.order, c.unit].setdefault(c.phase or 0, []).append(np.abs(values))
    for (place, order, unit), phases in found.items():
        levels = {phase: _typical(parts) for phase, parts in phases.items()}
        if not (levels := {phase: level for phase, level in levels.items() if level > 0}):
            continue
        phase = max(levels, key=levels.__getitem__)
        level, what = levels[phase], f"{place}: the {'fundamental' if order else 'rms'} voltage"
        alike = {p: each for p, each in levels.items() if (p < LINE_TO_LINE) == (phase < LINE_TO_LINE)}
        if min(alike.values()) < LIVE_PU[0] * level:
            sizes = ", ".join(f"{each:.4g} on {PHASE_NAMES[p]}" for p, each in sorted(alike.items()))
            context.tally.note(
                f"{what} is {sizes}, but the phases of a supply are of like size. If a column is "
                "misread, give its phase or unit with --map."
            )
        pu = 1e3 * level / nominal_v(meter, phase, context)
        low, high = KILOVOLT_LEVELS
        in_kv = low < level < high if np.isnan(pu) else LIVE_PU[0] < pu < LIVE_PU[1]
        if unit is None and in_kv and abs(level - 100) > 1e-2:
            settled, factor, why = "kV", 1e3, "has no unit, and is taken as kV"
        elif unit == "%" and order and level > 100 * LIVE_PU[1]:
            settled, factor, why = "V", 1, "cannot be in percent, and is taken as volts"
        else:
            continue
        context.tally.note(f"{what} of {level:.4g} {why}. If it is not, give its unit with --map.")
        for piece in (piece for piece in pieces if piece.place == place):
            for c in [c for c in piece.values if (c.quantity, c.order, c.unit) == ("voltage", order, unit)]:
                piece.values[c._replace(unit=settled)] = piece.values.pop(c) * factor


@dataclass
class _Harmonics:
    """One quantity of one sheet. Arrays are [phase, time], and NaN where the exports say nothing."""

    meter: str
    place: str
    quantity: str
    own: list[SheetPiece]
    near: list[SheetPiece]  # of any sheet, over the same time
    times: Reals
    context: Context

    def settle_unit(self, like: bool | None) -> bool | None:
        """Whether those with no unit are in percent, if evidence shows it. `like` is that of the voltages."""
        orders = {c.order or 0 for c in self._channels() if c.unit is None}
        if not orders:
            return None
        (unit, name), fundamental_unit = ABSOLUTE[self.quantity], None
        if why := self._why_fundamental_is_percent():
            found: tuple[bool, str] | None = True, why
            fundamental_unit = "%"
        else:
            found = self._evidence(like, orders) if orders != {1} else None
        in_percent, why = found or (False, "")
        self.context.tally.note(
            f"{self.place}: {self.quantity} has no unit, and is taken as {'percent' if in_percent else name}"
            f"{', as ' + why if why else ''}. If it is not, give its unit with --map."
        )
        for piece in self.own:
            for c in [c for c in piece.values if self._is_own(c) and c.unit is None]:
                settled = fundamental_unit if c.order == 1 else "%" if in_percent else None
                piece.values[c._replace(unit=settled or unit)] = piece.values.pop(c)
        return in_percent if found else None

    def check(self) -> None:
        """Against the THD column, once every unit is known."""
        thd = self._given(THD)
        if not (thd > 0).any():
            return
        percent, absolute = self._sum(lambda c: c.unit == "%"), self._sum(lambda c: c.unit not in PERCENTS)
        fundamental = self._fundamental()
        stated = np.where(np.isnan(absolute), percent, _over(100 * absolute, fundamental))
        other = np.where(np.isnan(absolute), _over(100 * percent, fundamental), absolute)
        ratio = _over(stated, thd)
        if self._blank_signed(ratio > 1 + AGREEMENT) or np.isnan(ratio).all() or _near(ratio, AGREEMENT):
            return
        size, column = _typical([stated]), _typical([np.where(np.isnan(ratio), np.nan, thd)])
        said = f"{self.place}: the {self.quantity} harmonics add up to {size:.3g} %, and the THD column says"
        if self.quantity == "voltage" and _near(_over(other, thd), CLOSE):
            raise InputError(
                f"{said} {column:.3g} %. They agree if the harmonics are in "
                f"{'volts' if np.isnan(absolute).all() else 'percent'}, which is not their stated unit. "
                'With --map, give their unit, or give the THD columns quantity = "ignore".'
            )
        outcome = (
            "Orders are missing or blank, so a THD that harmd sums from this table alone is too low."
            if size < column
            else "The harmonics are used. If their unit is another, give it with --map."
        )
        self.context.tally.note(f"{said} {column:.3g} %. {outcome}")

    def _why_fundamental_is_percent(self) -> str:
        first = self._gathered(self.own, lambda c: self._is_own(c) and c.order == 1 and c.unit is None)
        if _near(first / 100, 1e-4):
            return "its fundamental is 100"
        if _near(np.hypot(first, self._sum(lambda c: c.unit is None)) / 100, 5e-4):
            return "its orders and its fundamental add up to 100"
        of_rms = _over(first, self._given(RMS))
        if self.quantity == "voltage" and _near(first / 100, 0.15) and _most(np.abs(of_rms - 1) - 0.15):
            return "its fundamental is near 100, and far from its rms"
        return ""

    def _evidence(self, like: bool | None, orders: set[int]) -> tuple[bool, str] | None:
        """Whether they are in percent, and why. None where nothing speaks against volts or amperes."""
        name, total = ABSOLUTE[self.quantity][1], self._sum(lambda c: c.unit is None)
        if not (total > 0).any():
            return None
        thd, fundamental = self._given(THD), self._fundamental()
        if self._matches_powers():
            return False, "V times I is the size of P and Q"
        thd_if = {True: total, False: _over(100 * total, fundamental)}  # by whether they are in percent
        implied = 100 * np.sqrt(np.maximum(_over(self._given(RMS), self._given(1)) ** 2 - 1, 0))
        for whole, what in ((thd, "THD"), (implied, "rms")):
            fitting = [key for key, value in thd_if.items() if _near(_over(value, whole), CLOSE)]
            if len(fitting) == 1 or (fitting and _near(fundamental / 100, CLOSE)):
                return fitting[0], f"its orders add up to its {what}"
        for key, value in thd_if.items():
            # A rough fit may be chance, unless the other unit leaves more missing than minor orders can hold.
            is_other_far = not _most(_over(thd_if[not key], thd) - LEAST_PART)
            if {5, 7} <= orders and is_other_far and _near(_over(value, thd), AGREEMENT):
                return key, "its orders add up to its THD"
        ceiling = np.where(thd > 0, thd * (1 + AGREEMENT), LARGEST_THD_PCT[self.quantity])
        possible = [key for key, value in thd_if.items() if not _most(value - ceiling)]
        is_too_clean = self.quantity == "voltage" and 5 in orders and _most(LEAST_THD_PCT - thd_if[False])
        has_level = not np.isnan([self._given(1), self._given(RMS), thd]).all()
        if not possible:
            raise self._question(f"are too large for {'the THD column' if (thd > 0).any() else 'a supply'}")
        if possible == [True]:
            return True, f"in {name} its orders would be too large"
        if possible == [False]:
            return False, "in percent its orders would be too large"
        if not is_too_clean or not has_level:
            bare = self._gathered(self.near, lambda c: self._is_own(c) and c.order == 1 and c.unit is None)
            # An export in percent leaves out the fundamental, but a table of one order has none in any unit.
            if not (thd > 0).any() and (not np.isnan(bare).all() or (len(orders) == 1 and not has_level)):
                return (True, "its voltages are") if like and np.isnan(bare).all() else None
            if like is not None:
                return like, "its voltages are not in percent" if not like else "its voltages are"
        raise self._question(f"may be in {name} or in percent, and nothing in the file shows which")

    def _matches_powers(self) -> bool:
        """|P + jQ| = V I. It is somewhat less where the angle varies within a period."""
        ratios = []
        for piece in self.own:
            given = {(c.quantity, c.phase, c.order): values for c, values in piece.values.items()}
            for c in (c for c in piece.values if self._is_own(c) and c.order != 1):
                keys = [(each, c.phase, c.order) for each in (*ABSOLUTE, "active_power", "reactive_power")]
                if all(key in given for key in keys):
                    v, i, p, q = (given[key] for key in keys)
                    ratios.append(_over(np.hypot(p, q), np.abs(v * i)))
        return bool(ratios) and abs(_typical(ratios) - 1) < AGREEMENT

    def _question(self, cause: str) -> InputError:
        ways = []
        for quantity, (unit, _) in ABSOLUTE.items():
            names = self.own[0].without_unit.get(quantity, ())
            for name in dict.fromkeys(n if n[0] == "#" else re.sub(r"\d+", "*", n) for n in names):
                quoted = json.dumps(name, ensure_ascii=False)
                ways.append(f'\n  [[column]]\n  name = {quoted}\n  unit = "%"  # or "{unit}"')
        return InputError(
            f"{self.place}: the {self.quantity} harmonics have no unit. They {cause}. Give --map with a file "
            f"such as this:{''.join(ways[:MOST_ENTRIES])}"
        )

    def _blank_signed(self, too_large: Mask) -> int:
        """A negative number is no magnitude where, taken for one, it breaks the THD of its row."""
        count = 0
        for piece in self.own:
            rows = self.times.searchsorted(piece.time)
            for c in (c for c in piece.values if self._is_own(c) and c.order != 1):
                wrong = (piece.values[c] < 0) & too_large[c.phase or 0, rows]
                piece.values[c], count = np.where(wrong, np.nan, piece.values[c]), count + int(wrong.sum())
        self.context.tally.count(
            f"Negative values in {self.place} that exceed its THD, taken as blank", count
        )
        return count

    def _is_own(self, channel: ExportChannel) -> bool:
        return channel.quantity == self.quantity and (channel.order or 0) >= 1

    def _channels(self) -> list[ExportChannel]:
        return [c for piece in self.own for c in piece.values if self._is_own(c)]

    def _fundamental(self) -> Reals:
        """In volts or amperes: as given, else from the rms, else the nominal voltage."""
        from_rms = self._given(RMS) / np.hypot(1, np.nan_to_num(self._given(THD)) / 100)
        found = np.where(np.isnan(first := self._given(1)), from_rms, first)
        if self.quantity != "voltage":
            return found
        nominal = [[nominal_v(self.meter, phase, self.context)] for phase in range(len(PHASE_NAMES))]
        return np.where(np.isnan(found), nominal, found)

    def _given(self, order: int) -> Reals:
        """The THD, or the rms or an order in volts or amperes, from any sheet."""
        return self._gathered(
            self.near,
            lambda c: (
                (c.quantity, c.order) == (self.quantity, order) and (order == THD or c.unit not in PERCENTS)
            ),
        )

    def _sum(self, wanted: Callable[[ExportChannel], bool]) -> Reals:
        """The root of the sum of the squares of some of the sheet's harmonics."""
        squares = np.full((len(PHASE_NAMES), len(self.times)), np.nan)
        orders: dict[int | None, set[ExportChannel]] = defaultdict(set)
        for c in (c for c in self._channels() if c.order != 1 and wanted(c)):
            orders[c.order].add(c)
        for channels in orders.values():
            one = self._gathered(self.own, channels.__contains__)
            squares = np.where(np.isnan(one), squares, np.nan_to_num(squares) + one**2)
        return np.asarray(np.sqrt(squares))

    def _gathered(self, pieces: list[SheetPiece], wanted: Callable[[ExportChannel], bool]) -> Reals:
        found = np.full((len(PHASE_NAMES), len(self.times)), np.nan)
        for piece in pieces:
            if channels := list(filter(wanted, piece.values)):
                rows = np.minimum(self.times.searchsorted(piece.time), len(self.times) - 1)
                same = self.times[rows] == piece.time
                for c in channels:
                    found[c.phase or 0, rows[same]] = np.abs(piece.values[c][same])
        return found


def _over(above: Reals, below: Reals) -> Reals:
    """NaN for a dead circuit."""
    return np.asarray(above / np.where((above > 0) & (below > 0), below, np.nan))


def _typical(parts: Iterable[Reals]) -> float:
    """The median, leaving aside blanks and a dead circuit."""
    values = np.concatenate([part[part > 0] for part in parts])
    return float(np.median(values)) if len(values) else np.nan


def _most(excess: Reals) -> bool:
    """Whether most of those that are known are above zero."""
    known = excess[~np.isnan(excess)]
    return bool(len(known) and np.mean(known > 0) >= MOST)


def _near(ratios: Reals, tolerance: float) -> bool:
    """Whether most are near one, leaving aside those of a dead circuit."""
    return _most(tolerance - np.abs(ratios[ratios > 0] - 1))

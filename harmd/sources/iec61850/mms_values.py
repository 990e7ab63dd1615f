"""From the harmonic arrays of IEC 61850-7-3 to numbers by phase and order.

In Edition 2 each element has its own value, quality, time and units. In Edition 1 it is a bare magnitude and
angle, and the rest belongs to the whole object. An element's own member is taken first, then its object's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.sources.contract import LARGEST_VALUE
from harmd.sources.iec61850.library import Tree, UtcTime

# The bits of Quality that rule a value out, counted from its first (IEC 61850-8-1)
BAD_QUALITY = {0b11: "invalid or questionable", 1 << 10: "substituted", 1 << 11: "test", 1 << 12: "blocked"}
BAD_BITS = sum(BAD_QUALITY)
OF_FUNDAMENTAL, OF_RMS, ABSOLUTE = range(3)  # hvRef
WHOLES = {"percent": 100.0, "per-unit": 1.0}
EXACT = 1e-4  # how near to 100 or 1 a device's own ratio comes, with its rounding
DOMINANT = 2  # times all other elements together: a live voltage's fundamental, up to a THD of 50 %


class UnclearArray(Exception):
    """The device does not say what its numbers mean. The message names the setting that would."""


@dataclass(frozen=True, slots=True)
class HarmonicObject:
    """One object's arrays, [phase, element], with NaN for what its quality rules out."""

    numbers: Reals  # the magnitudes, before the multiplier of their units
    multipliers: Reals
    degrees: Reals
    times: list[UtcTime]  # the latest of each phase that is not all zeros
    latest: UtcTime | None
    bad_bits: int
    is_instant: bool  # from instCVal, which `t` does not date
    settings: Tree  # its CF

    @classmethod
    def of(cls, arrays: Sequence[str], measured: Tree, settings: Tree) -> Self:
        """`measured` has the arrays and any `q` and `t` of the whole object."""
        count = min(len(measured[name]) for name in arrays)
        count = min(count, settings.get("numHar") or count)
        values, times, stamps, bad_bits = np.full((3, len(arrays), count), np.nan), [], [], 0
        for phase, name in enumerate(arrays):
            own_settings, own_stamps = settings.get(name) or [], []
            for index, element in enumerate(measured[name][:count]):
                if bad := element.get("q", measured.get("q") or 0) & BAD_BITS:
                    bad_bits |= bad
                    continue
                its = settings | own_settings[index] if index < len(own_settings) else settings
                values[:, phase, index] = measurand(element, its)
                if stamp := element.get("t", measured.get("t")):
                    own_stamps.append(stamp)
            stamps += own_stamps
            if own_stamps and (np.abs(values[0, phase]) > 0).any():
                times.append(max(own_stamps))
        is_instant = any("instCVal" in element for element in measured[arrays[0]][:1])
        return cls(
            values[0], values[1], values[2], times, max(stamps, default=None), bad_bits, is_instant, settings
        )

    def at(self, indices: Ints) -> Self:
        """Those elements, with NaN for the ones that it lacks."""

        def picked(values: Reals) -> Reals:
            padded = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
            return padded[:, np.minimum(indices, values.shape[1])]

        return replace(
            self,
            numbers=picked(self.numbers),
            multipliers=picked(self.multipliers),
            degrees=picked(self.degrees),
        )

    @property
    def scaled(self) -> Reals:
        return self.numbers * self.multipliers

    def fundamental_place(self) -> tuple[int, int] | None:
        """Of a live voltage: its index, and the step to the next order. None if no element stands out.

        An array starts with DC, and counts either orders or the bins of `numCyc` cycles. Some omit the DC.
        """
        squares = np.nansum(self.numbers**2, axis=0)
        cycles = self.settings.get("numCyc") or 1
        for index, step in ((1, 1), (cycles, cycles), (0, 1)):
            if index < len(squares) and squares[index] > DOMINANT**2 * (squares.sum() - squares[index]):
                return index, step
        return None

    # The rest is for an object that `at` has put in order, from the fundamental.

    @property
    def has_angles(self) -> bool:
        """A device that works out no angles may still have the member, and leave it at 0."""
        degrees = self.degrees[:, 1:][np.abs(self.numbers[:, 1:]) > 0]
        return bool((np.abs(degrees) > 0).any() if degrees.size else np.isfinite(self.degrees).any())

    def absolute(self, holds: str | None, total: Reals | None, total_is_fundamental: bool) -> Reals | None:
        """Volts or amperes. None if that takes the phases' `total` rms, and it was not given."""
        reference, first = self.settings.get("hvRef"), self.numbers[:, 0]
        if holds == "absolute" or (holds is None and reference == ABSOLUTE):
            return self.scaled
        of_rms = reference == OF_RMS
        norms = np.sqrt(np.nansum(self.numbers**2, axis=1))
        if not (norms > 0).any() and holds is None:
            return self.scaled
        whole = WHOLES[holds] if holds else _whole(first, norms, of_rms)
        lacks_first = not (first > 0).any() and not np.isnan(first).all()
        if whole is None:
            if reference is None and not lacks_first:
                return self.scaled
            if np.isnan(first).all():
                return np.full_like(self.numbers, np.nan)
            raise UnclearArray("it does not show whether its harmonics are in percent or per unit")
        ratios = self.numbers / whole
        rest = np.nansum(ratios[:, 1:] ** 2, axis=1)
        if lacks_first or _whole(first, norms, of_rms) == whole:
            if total is None:
                return None
            if lacks_first:
                ratios[:, 0] = np.sqrt(np.maximum(1 - rest, 0)) if of_rms else 1
            # rms^2 is the sum of every order's square
            part = (
                ratios[:, 0] if total_is_fundamental else 1 if of_rms else np.sqrt(ratios[:, 0] ** 2 + rest)
            )
            base = total / np.where(part == 0, np.nan, part)
            return np.asarray(np.where(total[:, None] == 0, 0, ratios * base[:, None]))
        fundamental = self.scaled[:, 0]
        base = fundamental / np.sqrt(np.where(rest < 1, 1 - rest, np.nan)) if of_rms else fundamental
        return np.column_stack([fundamental, ratios[:, 1:] * base[:, None]])


def _whole(first: Reals, norms: Reals, of_rms: bool) -> float | None:
    """100 or 1, if the fundamental's own element is a ratio. Against the rms, the squares add up to that."""
    live = first > 0
    for whole in WHOLES.values() if live.any() else ():
        for sizes, tolerance in ((first, EXACT), (norms, 0.02 if of_rms else EXACT)):  # 2 %: unlisted orders
            if (np.abs(sizes[live] / whole - 1) <= tolerance).all():
                return whole
    return None


def measurand(element: Tree, settings: Tree) -> tuple[float, float, float]:
    """The magnitude, multiplier and angle of a CMV, an MV or a bare vector. `cVal` has a dead band."""
    vector = element.get("instCVal") or element.get("cVal") or element
    return (
        _analogue(vector.get("instMag") or vector.get("mag"), settings.get("magSVC") or settings.get("sVC")),
        10.0 ** np.clip(settings.get("units", {}).get("multiplier") or 0, -24, 24),  # the SI prefixes' range
        _analogue(vector.get("ang"), settings.get("angSVC")),
    )


def _analogue(value: Tree, scaling: Tree) -> float:
    """f = i * scaleFactor + offset. A device with both may leave one at 0."""
    value, scaling = value or {}, scaling or {}
    number = value.get("f")
    if value.get("i") is not None and (number is None or (number == 0 and value["i"])):
        number = value["i"] * (scaling.get("scaleFactor") or 1) + (scaling.get("offset") or 0)
    return float(number) if number is not None and abs(number) < LARGEST_VALUE else math.nan

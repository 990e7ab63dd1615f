"""A standard or a contract, as its file describes it, and the limits that it sets for a bus.

Limits are in percent. An array over orders has all orders together (THD or TDD) at index 0, and NaN for
"no limit".
"""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from harmd.core.arrays import Mask, Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.results import THD
from harmd.core.site import Bus, Name, Section

TOTAL = 0
ORDERS = np.arange(HIGHEST_ORDER + 1)

Statistic = Literal["weekly_p95", "weekly_p99", "daily_p99"]
PercentOf = Literal["fundamental", "nominal"]


class Formula(Section):
    """A figure that depends on the order h: over_h / h + times_h * h + plus."""

    over_h: float = 0
    times_h: float = 0
    plus: float = 0


def _span(key: str) -> list[int]:
    parts = re.fullmatch(r"(\d{1,3})(?:-(\d{1,3})(?: (odd|even|triplen))?)?", key)
    first, last = (int(parts[1]), int(parts[2] or parts[1])) if parts else (0, 0)
    if not parts or not 2 <= first <= last <= HIGHEST_ORDER:
        raise ValueError(
            f'"{key}" names no orders from 2 to {HIGHEST_ORDER}. '
            'Write "5", "2-10", "6-24 even", "17-49 odd" or "21-45 triplen"'
        )
    step, rest = {"odd": (2, 1), "even": (2, 0), "triplen": (6, 3)}.get(parts[3], (1, 0))
    return [order for order in range(first, last + 1) if order % step == rest]


def by_order(figures: Mapping[str, float | Formula], default: float = math.nan) -> Reals:
    """Where spans overlap, the narrower one holds."""
    values = np.full(len(ORDERS), default)
    for key in sorted(figures, key=lambda key: -len(_span(key))):
        h, f = np.array(_span(key), np.int64), figures[key]
        values[h] = f.over_h / h + f.times_h * h + f.plus if isinstance(f, Formula) else f
    return values


def _usable(figures: dict[str, float | Formula]) -> dict[str, float | Formula]:
    if len(wrong := np.flatnonzero(by_order(figures) <= 0)):
        raise ValueError(f"the figure for order {wrong[0]} must be above zero")
    return figures


Positive = Annotated[float, Field(gt=0, strict=True)]
Figures = Annotated[dict[str, Annotated[float, Field(strict=True)] | Formula], AfterValidator(_usable)]


class Band(Section):
    """One row of a table. It holds for buses above the next lower `up_to_kv`, and up to its own."""

    up_to_kv: Positive = 1200
    orders: Figures = Field(default_factory=dict)
    total: Positive | None = None  # THD or TDD
    from_ratio: float = Field(default=0, ge=0)  # of Isc to IL, for currents
    unchecked: bool = False
    unchecked_orders: tuple[int, ...] = ()

    def limits(self) -> Reals:
        values = by_order(self.orders)
        values[TOTAL] = self.total or math.nan
        return values

    def unchecked_by_order(self) -> Mask:
        return np.isin(ORDERS, self.unchecked_orders) | self.unchecked


class Rules(Section):
    """The limits on one quantity."""

    bands: tuple[Band, ...] = Field(alias="band", min_length=1)
    above_kv: float = Field(default=0, ge=0)  # the lowest band holds only above this
    statistics: dict[Statistic, Positive | Figures] = Field(default={"weekly_p95": 1.0}, min_length=1)
    unchecked_statistics: tuple[Statistic, ...] = ()
    order_factors: Figures = Field(default_factory=dict)  # on every band, as for even orders

    @model_validator(mode="after")
    def _bands_are_distinct(self) -> Self:
        places = sorted((band.up_to_kv, band.from_ratio) for band in self.bands)
        if any(one == other for one, other in pairwise(places)):
            raise ValueError("two bands have the same up_to_kv and from_ratio; each needs its own")
        if any(not band.orders and band.total is None for band in self.bands):
            raise ValueError("a band sets no limit. Give it orders, total or both")
        if any((kv, 0) not in places for kv, _ in places):
            raise ValueError("the first band of each up_to_kv must have no from_ratio")
        return self

    def band(self, nominal_kv: float, ratio: float = 0) -> Band | None:
        """A voltage on a boundary belongs to the band below it, and a ratio to the band above."""
        if nominal_kv <= self.above_kv:
            return None
        kv = min((band.up_to_kv for band in self.bands if nominal_kv <= band.up_to_kv), default=None)
        rows = [band for band in self.bands if band.up_to_kv == kv and band.from_ratio <= ratio * (1 + 1e-9)]
        return max(rows, key=lambda band: band.from_ratio, default=None)

    def limits(self, band: Band) -> Reals:
        return band.limits() * by_order(self.order_factors, 1.0)

    def factor(self, statistic: Statistic) -> Reals | float:
        """What multiplies the limits. One that is given by order leaves the total without a limit."""
        factor = self.statistics[statistic]
        return by_order(factor) if isinstance(factor, dict) else factor


class Allocation(Section):
    """How the voltage limits are shared out among customers, after IEC TR 61000-3-6."""

    exponents: Figures  # of the summation law
    transfer: float = Field(default=1, ge=0)  # of the next band's level, from upstream
    least_pct: Positive = 0.1
    unchecked: bool = False


class Variant(Section):
    """What another edition, or another reading of the text, may say of the voltage."""

    note: str  # for a row whose verdict would change
    up_to_kv: Positive = 1200
    orders: Figures = Field(default_factory=dict)  # in place of the band's
    percent_of: PercentOf | None = None


def titled(name: str, edition: str) -> str:
    """A standard as a verdict names it."""
    return name if name.endswith(edition) else f"{name}:{edition}"


class Standard(Section):
    name: Name
    edition: str = ""
    source: str = ""  # where the figures were read; without it they are the user's own
    total_to_order: int = Field(default=HIGHEST_ORDER, ge=2, le=HIGHEST_ORDER)
    percent_of: PercentOf = "fundamental"  # for voltages
    variant: Variant | None = None
    voltage: Rules | None = None
    current: Rules | None = None
    emission: Allocation | None = None

    @model_validator(mode="after")
    def _sets_limits(self) -> Self:
        if self.voltage is None and (self.current is None or self.emission is not None):
            raise ValueError("add a [[voltage.band]], or a [[current.band]]; [emission] needs the former")
        if self.voltage and any(band.from_ratio for band in self.voltage.bands):
            raise ValueError("from_ratio is for currents; remove it from [[voltage.band]]")
        return self

    def status(self, unchecked: bool) -> str:
        return "unchecked" if unchecked else "sourced" if self.source else "own"

    def allocation(self, nominal_kv: float, share: float) -> Reals | None:
        """The emission limits of a customer with this `share` of the supply's capacity."""
        if not (self.emission and self.voltage and (band := self.voltage.band(nominal_kv))):
            return None
        above = self.voltage.band(math.nextafter(band.up_to_kv, math.inf))
        upstream = self.emission.transfer * np.nan_to_num(self.voltage.limits(above)) if above else 0.0
        a = by_order(self.emission.exponents)
        room = np.maximum(self.voltage.limits(band) ** a - upstream**a, 0)
        limits = np.maximum((room * share) ** (1 / a), self.emission.least_pct)
        return np.where(np.isnan(a), np.nan, limits)


class VoltageLimits(NamedTuple):
    standard: Standard
    limit_pct: dict[str, float]  # by order, or thd
    unchecked: set[str]  # the orders whose limit has no source


def order_name(index: int) -> str:
    return THD if index == TOTAL else str(index)


def voltage_limits(bus: Bus, standards: Sequence[Standard]) -> list[VoltageLimits]:
    """Of each standard that limits the weekly 95th percentile of this bus's voltage."""
    found = []
    for standard in standards:
        rules = standard.voltage
        if rules and "weekly_p95" in rules.statistics and (band := rules.band(bus.nominal_kv)):
            values = rules.limits(band) * rules.factor("weekly_p95")
            limited = np.flatnonzero(values > 0).tolist()
            without_source = band.unchecked_by_order() | ("weekly_p95" in rules.unchecked_statistics)
            limit_pct = {order_name(index): float(values[index]) for index in limited}
            unchecked = {order_name(index) for index in limited if without_source[index]}
            found.append(VoltageLimits(standard, limit_pct, unchecked))
    return found

"""The standards' percentiles of at most a week of spectra, and what can be said of them against a limit.

The spectra are laid out as arrays over windows, whose last axis is the order, with the total at index 0.

A week that lacks data cannot pass. It fails once the time above the limit is more than a whole week (or day)
allows, as nothing in the missing part could undo that. Likewise a total with a blank order is too low: it
counts towards a fail, and not towards the data that a pass needs.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from harmd.core.arrays import Array, Mask, Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.results import WINDOW_S, Survey
from harmd.core.site import Bus
from harmd.core.spectrum import FRACTIONS, Spectrum
from harmd.quality.limits.standard import ORDERS, TOTAL, Statistic

LEAST_SECONDS = WINDOW_S / 2  # fewer do not make a ten-minute value
DEAD_PCT = 50  # of the nominal voltage; below it the meter is not on the live bus

DAY_WINDOWS = 144
WEEK_WINDOWS = 7 * DAY_WINDOWS
ENOUGH = 0.95  # of a week or a day. The standards name no figure; this leaves room for dips and restarts
ON_THE_LIMIT = 1 + 1e-6  # spectra are stored in single precision, and a value on the limit complies
HALVINGS = 16
_WIDTHS = np.diff(FRACTIONS).astype(np.float32)
_DAILY_TAIL = 0.01


@dataclass(frozen=True)
class Series:
    """One quantity. NaN is "not measured"."""

    rms: Array  # [window, phase, order]
    short: Array  # [window, fraction, phase, order]: quantiles of the 3 s values, as narrow as stored
    total_to_order: int = 0  # zero until it has a total

    @classmethod
    def empty(cls, windows: int, phases: int) -> Self:
        rms = np.full((windows, phases, len(ORDERS)), np.nan)
        return cls(rms, np.full((windows, len(FRACTIONS), *rms.shape[1:]), np.nan, np.float16))

    def fill_from(self, other: Self) -> None:
        np.copyto(self.rms, other.rms, where=np.isnan(self.rms))
        np.copyto(self.short, other.short, where=np.isnan(self.short))

    def with_total(self, to_order: int) -> Self:
        rms, harmonics = self.rms.copy(), self.rms[..., 2 : to_order + 1]
        total = np.sqrt(np.nansum(harmonics**2, axis=-1))
        rms[..., TOTAL] = np.where(np.isnan(harmonics).all(axis=-1), np.nan, total)
        return type(self)(rms, self.short, to_order)

    def scaled(self, factor: Array) -> Self:
        """`factor` is [window, phase, order], with any of them of length one."""
        return replace(self, rms=self.rms * factor, short=self.short * factor[:, None].astype(np.float32))

    @cached_property
    def usual(self) -> Mask:
        """[phase, order]: the harmonics that the meter gives. One that is seldom there counts as absent."""
        counts = _count(self.rms) * (ORDERS > 1)
        return np.asarray(counts > (1 - ENOUGH) * counts.max(axis=1, keepdims=True))

    @cached_property
    def blank(self) -> Mask:
        """[window, phase, order]: where a total lacks one of its usual orders."""
        summed = self.usual & (self.total_to_order >= ORDERS)
        return np.asarray(np.isnan(self.rms) & summed & ~np.isnan(self.rms[..., TOTAL, None]))


@dataclass(frozen=True)
class Metered:
    voltage: Series  # in percent of the fundamental; order 1 is in percent of the nominal voltage
    current: Series  # in amperes
    power: Array  # [window, phase, order]: P + jQ


def metered(surveys: Iterable[Survey], bus: Bus, start: float, windows: int) -> Metered:
    """One meter's windows after `start`. A spectrum that is damaged, or has other phases, is a gap."""
    voltage, current = Series.empty(windows, bus.phases), Series.empty(windows, bus.phases)
    power = np.full(voltage.rms.shape, np.nan, np.complex64)
    for survey in surveys:
        try:
            seen = Spectrum.unpack(survey.spectrum)
        except ValueError:
            continue
        phases, count = len(seen.v_rms), int(seen.orders.searchsorted(HIGHEST_ORDER, "right"))
        if phases > bus.phases or (seen.period_s and seen.seconds < LEAST_SECONDS):
            continue
        at, orders = round((survey.time - start) / WINDOW_S) - 1, seen.orders[:count]
        for array, values in ((voltage.rms, seen.v_rms), (current.rms, seen.i_rms), (power, seen.power)):
            array[at][:phases, orders] = values[:, :count]
        if len(seen.short_v_pct):
            for array, values in ((voltage.short, seen.short_v_pct), (current.short, seen.short_i_a)):
                array[at][:, :phases, orders] = values[..., :count]
                array[at][:, :phases, TOTAL] = values[..., -1]
    fundamental_pct = 100 * voltage.rms[..., 1] / bus.phase_voltage_v
    dead = fundamental_pct < DEAD_PCT
    voltage.rms[dead] = voltage.short.swapaxes(1, 2)[dead] = fundamental_pct[dead] = np.nan
    voltage.rms[...] *= 1e4 / (bus.phase_voltage_v * np.nan_to_num(fundamental_pct, nan=100)[..., None])
    voltage.rms[..., 1] = fundamental_pct
    return Metered(voltage, current, power)


@dataclass(frozen=True)
class Judgement:
    """Arrays are [phase, order]. Where neither `fails` nor `passes` holds, there is no verdict."""

    value: Reals
    coverage: Reals  # of a whole week
    fails: Mask
    passes: Mask


def judge(series: Series, statistic: Statistic, strict: Reals, lenient: Reals) -> Judgement:
    """The limit lies between `strict` and `lenient`, by order, and a verdict must hold for both."""
    strict, lenient = strict * ON_THE_LIMIT, lenient * ON_THE_LIMIT
    found = _statistic(series, statistic, strict, lenient)
    if (partial := np.asarray(series.blank.any(axis=2, keepdims=True))).any():
        total = slice(TOTAL, TOTAL + 1)
        rms, short = series.rms[..., total], series.short[..., total]
        complete = Series(np.where(partial, np.nan, rms), np.where(partial[:, None], np.nan, short))
        whole = _statistic(complete, statistic, strict[total], lenient[total])
        found.value[:, total] = np.fmax(found.value[:, total], whole.value)
        found.coverage[:, total] = whole.coverage
        found.fails[:, total] |= whole.fails
        found.passes[:, total] &= whole.passes
    return found


def _statistic(series: Series, statistic: Statistic, strict: Reals, lenient: Reals) -> Judgement:
    if statistic == "daily_p99":
        return _daily(series.short, strict, lenient)
    return _weekly(series.rms, {"weekly_p95": 95, "weekly_p99": 99}[statistic], strict, lenient)


def _count(values: Array) -> Array:
    """The windows, along axis 0, that have a value."""
    return np.asarray((~np.isnan(values)).sum(axis=0))


def _weekly(rms: Reals, percent: int, strict: Reals, lenient: Reals) -> Judgement:
    """The value is the least that `percent` of the values do not exceed."""
    ranked, count = np.sort(rms, axis=0), _count(rms)  # NaN sorts last
    rank = np.maximum(np.ceil(percent * count / 100).astype(np.int64) - 1, 0)
    value = np.take_along_axis(ranked, rank[None], axis=0)[0]
    whole = count >= ENOUGH * WEEK_WINDOWS
    certain = 100 * (rms > lenient).sum(axis=0) > (100 - percent) * WEEK_WINDOWS
    fails = certain | (whole & (value > lenient))
    return Judgement(value, count / WEEK_WINDOWS, fails, whole & (value <= strict))


def _daily(short: Array, strict: Reals, lenient: Reals) -> Judgement:
    """The worst day. Only quantiles of each window are stored, so the value is an estimate.

    The verdict is not: it counts the values between two quantiles as all at the lower one to fail, and as all
    at the upper one to pass.
    """
    counts = _count(short[:, 0])
    fails, within = np.zeros(counts.shape, bool), np.ones(counts.shape, bool)
    decided, so_far = np.full(counts.shape, np.nan), np.full(counts.shape, np.nan)
    phases, orders = at = np.nonzero((counts > 0) & (strict > 0))
    for first in range(0, len(short) if len(orders) else 0, DAY_WINDOWS):
        day = np.ascontiguousarray(short[first : first + DAY_WINDOWS, :, phases, orders], np.float32)
        count = _count(day[:, 0])
        whole = count >= ENOUGH * DAY_WINDOWS
        allowed = _DAILY_TAIL * np.where(whole, count, DAY_WINDOWS)
        failed = _WIDTHS @ (day[:, :-1] > lenient[orders]).sum(axis=0) > allowed
        fails[at] |= failed
        within[at] &= _WIDTHS @ (day[:, 1:] > strict[orders]).sum(axis=0) <= allowed
        value = pooled_p99(day)
        so_far[at] = np.fmax(so_far[at], value)
        decided[at] = np.fmax(decided[at], np.where(whole | failed, value, np.nan))
    passes = within & (counts >= ENOUGH * WEEK_WINDOWS)
    return Judgement(np.where(np.isnan(decided), so_far, decided), counts / WEEK_WINDOWS, fails, passes)


def pooled_p99(day: Array) -> Array:
    """From [window, fraction, column], with each window's values spread evenly between its quantiles."""
    count = _count(day[:, 0])
    low, high = np.fmin.reduce(day[:, -2], axis=0), np.fmax.reduce(day[:, -1], axis=0)
    tops, slopes = np.nan_to_num(day[:, 1:]), 1 / np.fmax(np.diff(day, axis=1), 1e-12)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_low = _WIDTHS @ np.clip((tops - middle) * slopes, 0, 1).sum(axis=0) > _DAILY_TAIL * count
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.asarray(high)

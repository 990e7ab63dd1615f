"""A period's spectra as arrays over windows. The last axis is the order, with the total at index 0."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.engine.arrays import Array
from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.results import Survey
from harmd.engine.site import Bus
from harmd.engine.spectrum import FRACTIONS, Spectrum
from harmd.engine.windows import WINDOW_S
from harmd.quality.limits.standard import ORDERS, TOTAL

LEAST_SECONDS = WINDOW_S / 2  # fewer do not make a ten-minute value
DEAD_PCT = 50  # of the nominal voltage; below it the meter is not on the live bus


@dataclass(frozen=True)
class Series:
    """One quantity. NaN is "not measured"."""

    rms: Array  # [window, phase, order]
    short: Array  # [window, fraction, phase, order]: quantiles of the 3 s values, as narrow as stored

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
        return type(self)(rms, self.short)

    def scaled(self, factor: Array) -> Self:
        """`factor` is [window, phase, order], with any of them of length one."""
        return type(self)(self.rms * factor, self.short * factor[:, None].astype(np.float32))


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

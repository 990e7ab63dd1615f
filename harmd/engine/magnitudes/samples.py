"""The meters' rms values for each minute, or for each period of a slower meter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Reals
from harmd.core.frames import Detail, Frames
from harmd.engine.align.grid import LARGEST_RMS, NEARLY
from harmd.engine.align.orders import reindex

STEPS_S = (60.0, 120.0, 300.0, 600.0)  # a minute hides the meters' unequal clocks, and each divides a window
MOST_SAMPLES = 1440  # a day of minutes, which shows the background's round; or ten days of ten-minute values
V_SQUARED, I_SQUARED, P, Q = range(4)


def step_for(period_s: float) -> float:
    """For the slowest meter's period."""
    return next((step for step in STEPS_S if step >= NEARLY * period_s), STEPS_S[-1])


def sums_by_minute(frames: Frames | None, ends: Reals, orders: Ints, phases: int) -> Array:
    """[minute, total and count, term, order, phase], of the readings up to each of these ends."""
    if not frames:
        return np.zeros((len(ends), 2, 4, len(orders), phases), np.float32)
    terms = np.full((len(frames), 4, len(orders), phases), np.nan)
    _, at, own = np.intersect1d(orders, frames.orders, return_indices=True)
    voltage, current = (part[:, :phases, own].swapaxes(1, 2) for part in (frames.voltage, frames.current))
    if frames.detail == Detail.PHASORS:
        power = voltage * current.conj()
    else:
        power = (
            np.nan * (1 + 1j) * voltage
            if frames.power is None
            else frames.power[:, :phases, own].swapaxes(1, 2)
        )
    values = np.stack([np.abs(voltage) ** 2, np.abs(current) ** 2, power.real, power.imag], axis=1)
    terms[:, :, at, : voltage.shape[2]] = values
    given = np.abs(terms) < LARGEST_RMS**2
    minute = np.minimum(ends.searchsorted(frames.time), len(ends) - 1)
    member = (minute == np.arange(len(ends))[:, None]).astype(np.float64)
    return np.tensordot(member, np.stack([np.where(given, terms, 0), given], axis=1), 1).astype(np.float32)


@dataclass(frozen=True)
class MagnitudeSamples:
    """Oldest first. The first order is the fundamental. What was not given is NaN."""

    time: Reals
    voltage: Array  # [sample, order], on the bus
    current: Array  # [sample, order, meter]
    angle: Array  # [sample, order, meter]: of the current against its voltage, as the meter reads it

    @classmethod
    def of(cls, time: Reals, sums: Array) -> Self:
        """From [sample, meter, total and count, term, order]."""
        totals, counts = sums[:, :, 0].astype(np.float64), sums[:, :, 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            means = (totals / counts).transpose(2, 0, 3, 1)
            heard = counts[:, :, V_SQUARED].swapaxes(1, 2) > 0
            voltage = np.sqrt(np.where(heard, means[V_SQUARED], 0).sum(axis=2) / heard.sum(axis=2))
        parts = voltage, np.sqrt(means[I_SQUARED]), np.arctan2(-means[Q], means[P])
        return cls(time, *(part.astype(np.float32) for part in parts))

    @property
    def heard(self) -> Mask:
        """[sample, meter]: it gave a harmonic current, and some meter that order's voltage."""
        return np.asarray(np.isfinite(self.current[:, 1:] + self.voltage[:, 1:, None]).any(axis=1))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, samples: slice | Ints) -> Self:
        return type(self)(*(values[samples] for values in vars(self).values()))

    def followed_by(self, later: Self) -> Self:
        """The latest `MOST_SAMPLES` of both."""
        both = zip(vars(self).values(), vars(later).values(), strict=True)
        return type(self)(*(np.concatenate(pair)[-MOST_SAMPLES:] for pair in both))

    def over(self, old: Ints, new: Ints) -> Self:
        """The same, for another set of harmonic orders."""
        old, new = np.append(1, old), np.append(1, new)
        is_new = np.where(np.isin(new, old), 0, np.nan).astype(np.float32)
        voltage, current, angle = (
            reindex(part, old, new, 1) for part in (self.voltage, self.current, self.angle)
        )
        return type(self)(self.time, voltage + is_new, current + is_new[:, None], angle + is_new[:, None])


def samples_of(
    ends: Sequence[float], sums: Sequence[Array], step_s: float
) -> tuple[MagnitudeSamples, MagnitudeSamples]:
    """From minutes' [meter, total and count, term, order, phase]: all phases together, then each in turn."""
    step = np.ceil(np.array(ends) / step_s - 1e-9) * step_s
    time = np.unique(step)
    total = np.tensordot(step == time[:, None], np.array(sums), 1)
    by_phase = np.concatenate(np.moveaxis(total, -1, 0))
    together = total.sum(axis=-1) * (total[:, :, 1:] > 0).all(axis=-1)  # some phases do not stand for all
    return MagnitudeSamples.of(time, together), MagnitudeSamples.of(np.tile(time, total.shape[-1]), by_phase)

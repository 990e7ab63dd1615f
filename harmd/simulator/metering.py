"""What a meter makes of the circuit: its errors, wiring, angle reference, aggregation and clock."""

import math

import numpy as np

from harmd.engine.arrays import Ints, Mask, Phasors, Reals
from harmd.engine.frames import HIGHEST_ORDER, Detail, Flag, Frames
from harmd.simulator.chance import ORIGIN, Chance
from harmd.simulator.circuit import Solution, to_phases
from harmd.simulator.substation import Meter, Substation, Supply

SIGMAS_IN_LIMIT = 1.96  # 95 % of channels keep to their data sheet
NOISE_PERIOD_S = 3.0  # the reading for which a meter's noise is stated


class Instrument:
    """The meter on one party."""

    def __init__(self, substation: Substation, party: int, meter: Meter, chance: Chance) -> None:
        self._site, self._party, self._meter = substation, party, meter
        self._chance = chance / "meter" / meter.name
        self._orders = np.array(substation.orders, np.int64)
        bus, owner = substation.bus, substation.parties[party]
        if isinstance(owner, Supply):
            self._direction, rated_kva = -1, 1e3 * owner.transformer_mva
        else:
            self._direction = 1
            rated_kva = sum(abs(load.kw) for load in owner.loads) + sum(bank.kvar for bank in owner.banks)
        self._channels = np.arange(bus.phases)[:, None] * HIGHEST_ORDER + self._orders
        self._noise_v = meter.voltage_noise_pct / 100 * bus.phase_voltage_v
        self._noise_a = meter.current_noise_pct / 100 * 1e3 * rated_kva / (bus.phases * bus.phase_voltage_v)

    def read(self, solution: Solution, start: float) -> tuple[Ints, Frames]:
        """The readings that are not lost, with their numbers. Reading n ends n periods after `start`."""
        meter, size, ticks = self._meter, self._site.ticks_per_reading, solution.ticks
        voltage = self._sense("voltage", solution.voltage, self._noise_v, ticks)
        current = self._sense(
            "current", self._direction * solution.current(self._party), self._noise_a, ticks
        )
        voltage = meter.vt_factor * _wired(voltage, meter.voltage_phases)
        current = meter.ct_factor * _wired(current, meter.current_phases, meter.reversed_cts)
        numbers = ticks[size - 1 :: size] // size
        end_s = numbers * self._site.period_s
        time = np.round(start + end_s * (1 + meter.clock_drift_ppm * 1e-6) + meter.clock_offset_s, 3)
        flags = solution.dipped.reshape(-1, size).any(axis=1) * (Flag.EVENT.value if meter.flags_dips else 0)
        if meter.detail is Detail.PHASORS:
            turn = np.exp(-1j * np.angle(voltage[:, :1, :1]) * self._orders)
            values = _prevailing(voltage * turn, size), _prevailing(current * turn, size)
            frames = Frames.from_phasors(meter.name, time, self._orders, *values, flags)
        else:
            power = _mean(voltage * current.conj(), size) if meter.detail is Detail.POWERS else None
            v_rms, i_rms = _rms(voltage, size), _rms(current, size)
            frames = Frames.from_magnitudes(meter.name, time, self._orders, v_rms, i_rms, power, flags)
        kept = self._kept(numbers)
        return numbers[kept], frames[kept]

    def _sense(self, quantity: str, components: Phasors, noise: float, ticks: Ints) -> Phasors:
        """Each channel has a fixed error of gain, a fixed delay, and white noise."""
        chance, accuracy, channels = self._chance / quantity, self._meter.accuracy, self._channels
        error = (chance / "error").normal(ORIGIN, np.arange(len(channels))).T / SIGMAS_IN_LIMIT
        gain = 1 + accuracy.magnitude_pct / 100 * error.real
        delay = np.exp(1j * math.radians(accuracy.angle_deg) * error.imag * self._orders)
        sigma = noise * math.sqrt(NOISE_PERIOD_S / self._site.tick_s / 2)
        draws = chance.normal(ticks, channels.ravel()).reshape(components.shape)
        return np.asarray(to_phases(components) * (gain * delay) + sigma * draws)

    def _kept(self, numbers: Ints) -> Mask:
        kept = (self._chance / "lost").uniform(numbers)[:, 0] >= self._meter.lost_fraction
        end_s = numbers * self._site.period_s
        for from_s, until_s in self._meter.outages:
            kept &= (end_s <= from_s) | (end_s > until_s)
        return kept


def _wired(values: Phasors, phases: tuple[int, ...], reversed_inputs: tuple[int, ...] = ()) -> Phasors:
    """What reaches each of the meter's inputs."""
    count = values.shape[1]
    signs = np.where(np.isin(np.arange(count), reversed_inputs), -1, 1)
    return np.asarray(values[:, [phase for phase in phases if phase < count]] * signs[:, None])


def _mean(values: Phasors, size: int) -> Phasors:
    return np.asarray(values.reshape(-1, size, *values.shape[1:]).mean(axis=1))


def _rms(values: Phasors, size: int) -> Reals:
    return np.sqrt(_mean(values * values.conj(), size).real)


def _prevailing(values: Phasors, size: int) -> Phasors:
    """The rms of each `size` ticks, at the angle of their sum."""
    return values if size == 1 else _rms(values, size) * np.exp(1j * np.angle(_mean(values, size)))

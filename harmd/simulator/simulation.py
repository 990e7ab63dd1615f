"""The simulator's front door: the circuit as its meters read it, beside the truth.

simulation = Simulation(seed=3)
engine = Engine([simulation.bus])
for frames in simulation.frames(3600):
    engine.feed(frames)
simulation.truth(simulation.start + 3600).share_pct("stadium", 5)
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Detail, Flag, Frames, polar
from harmd.core.results import WINDOW_S
from harmd.simulator.circuit import CircuitSolver, Solution, Truth, to_phases, window_truth
from harmd.simulator.random_streams import ORIGIN, RandomStream
from harmd.simulator.substation import STADIUM, Meter, Substation, Supply

START = 1_767_592_800.0  # 2026-01-05T06:00:00Z
# The circuit is always solved in the same blocks, so that not even rounding depends on what was asked for.
BLOCK_TICKS = 200

SIGMAS_IN_LIMIT = 1.96  # 95 % of channels keep to their data sheet
NOISE_PERIOD_S = 3.0  # the reading for which a meter's noise is stated
GARBLED = 32767.0  # the largest value of a signed 16-bit register


class Simulation:
    """A substation's readings and truth, for any span, in any order, in bounded memory.

    The seed decides everything; `start` only dates it.
    """

    def __init__(self, substation: Substation = STADIUM, seed: int = 1, start: float = START) -> None:
        self.substation, self.start, self.bus = substation, start, substation.bus
        random = RandomStream(str(seed))
        self._circuit = CircuitSolver(substation, random)
        self._instruments = [
            _Instrument(substation, number, party.meter, random)
            for number, party in enumerate(substation.parties)
            if party.meter
        ]
        self._block_readings = max(1, BLOCK_TICKS // substation.ticks_per_reading)
        self._block_ticks = self._block_readings * substation.ticks_per_reading
        self._solution = lru_cache(maxsize=2)(self._solve)
        self._readings = lru_cache(maxsize=1)(self._read)

    def frames(self, until_s: float, after_s: float = 0.0) -> list[Frames]:
        """One batch for each meter that has readings ending in (after_s, until_s], counted from the start."""
        batches: dict[str, list[Frames]] = {}
        for frames in self.stream(until_s, after_s):
            batches.setdefault(frames.meter, []).append(frames)
        return [Frames.join(batch) for batch in batches.values()]

    def stream(self, until_s: float, after_s: float = 0.0) -> Iterator[Frames]:
        """The same readings in small batches, with the meters taking turns."""
        after, until = (_whole(time_s, self.substation.period_s) for time_s in (after_s, until_s))
        for block in _blocks(after, until, self._block_readings):
            for numbers, frames in self._readings(block):
                if (chosen := (numbers > after) & (numbers <= until)).any():
                    yield frames[chosen]

    def truth(self, time: float, length_s: float = WINDOW_S) -> Truth:
        """The window that ends at `time`, in seconds since 1970 as on the engine's results."""
        truth = window_truth(self.substation, time, self._window(time - self.start, length_s))
        if truth is None:
            raise InputError(f"no truth at {time:.0f}: the window is before the start, or all of it is a dip")
        return truth

    def _window(self, end_s: float, length_s: float) -> Iterator[tuple[Solution, Mask]]:
        after, until = (_whole(time_s, self.substation.tick_s) for time_s in (end_s - length_s, end_s))
        for block in _blocks(after, until, self._block_ticks):
            solution = self._solution(block)
            yield solution, (solution.ticks > after) & (solution.ticks <= until)

    def _solve(self, block: int) -> Solution:
        return self._circuit.solve(block * self._block_ticks + np.arange(1, self._block_ticks + 1))

    def _read(self, block: int) -> list[tuple[Ints, Frames]]:
        return [instrument.read(self._solution(block), self.start) for instrument in self._instruments]


def _whole(time_s: float, step_s: float) -> int:
    """The steps that have ended, allowing for the rounding in a time since 1970."""
    return max(0, math.floor((time_s + 1e-5) / step_s))


def _blocks(after: int, until: int, size: int) -> range:
    return range(after // size, math.ceil(until / size))


class _Instrument:
    """What one party's meter makes of the circuit: its errors, wiring, reference, aggregation and clock."""

    def __init__(self, substation: Substation, party: int, meter: Meter, random: RandomStream) -> None:
        self._site, self._party, self._meter = substation, party, meter
        self._random = random / "meter" / meter.name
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
            v, i = self._shown(numbers, _prevailing(voltage * turn, size), _prevailing(current * turn, size))
            frames = Frames.from_phasors(meter.name, time, self._orders, v, i, flags)
        else:
            power = _mean(voltage * current.conj(), size) if meter.detail is Detail.POWERS else None
            v_rms, i_rms = np.abs(self._shown(numbers, _rms(voltage, size), _rms(current, size)))
            frames = Frames.from_magnitudes(meter.name, time, self._orders, v_rms, i_rms, power, flags)
        kept = self._kept(numbers)
        return numbers[kept], frames[kept]

    def _sense(self, quantity: str, components: Phasors, noise: float, ticks: Ints) -> Phasors:
        """Each channel has a fixed error of gain, a fixed delay, and white noise."""
        random, accuracy, channels = self._random / quantity, self._meter.accuracy, self._channels
        error = (random / "error").normal(ORIGIN, np.arange(len(channels))).T / SIGMAS_IN_LIMIT
        gain = 1 + accuracy.magnitude_pct / 100 * error.real
        delay = np.exp(1j * math.radians(accuracy.angle_deg) * error.imag * self._orders)
        sigma = noise * math.sqrt(NOISE_PERIOD_S / self._site.tick_s / 2)
        draws = random.normal(ticks, channels.ravel()).reshape(components.shape)
        return np.asarray(to_phases(components) * (gain * delay) + sigma * draws)

    def _shown(self, numbers: Ints, voltage: Phasors | Reals, current: Phasors | Reals) -> Phasors:
        """[quantity, reading, phase, order]: the two as the meter's registers hold them."""
        meter, values = self._meter, np.array([voltage, current], np.complex128)
        harmonics = values[..., 1:]
        if not (harmonics.size and (meter.step_pct or meter.step_deg or meter.garbled_fraction)):
            return values
        size = _stepped(np.abs(harmonics), np.abs(values[..., :1]) * meter.step_pct / 100)
        draws = (self._random / "garbled").uniform(numbers, np.arange(4))
        readings = np.flatnonzero(draws[:, 0] < meter.garbled_fraction)
        quantity, phase, order = (draws[readings, 1:] * size[:, 0].shape).astype(np.int64).T
        size[quantity, readings, phase, order] = GARBLED
        harmonics[:] = polar(size, _stepped(np.angle(harmonics, deg=True), meter.step_deg))
        return values

    def _kept(self, numbers: Ints) -> Mask:
        kept = (self._random / "lost").uniform(numbers)[:, 0] >= self._meter.lost_fraction
        end_s = numbers * self._site.period_s
        for from_s, until_s in self._meter.outages:
            kept &= (end_s <= from_s) | (end_s > until_s)
        return kept


def _wired(values: Phasors, phases: tuple[int, ...], reversed_inputs: tuple[int, ...] = ()) -> Phasors:
    """What reaches each of the meter's inputs."""
    count = values.shape[1]
    signs = np.where(np.isin(np.arange(count), reversed_inputs), -1, 1)
    return np.asarray(values[:, [phase for phase in phases if phase < count]] * signs[:, None])


def _stepped(values: Reals, step: Reals | float) -> Reals:
    return np.where(step, np.round(values / np.where(step, step, 1)) * step, values)


def _mean(values: Phasors, size: int) -> Phasors:
    return np.asarray(values.reshape(-1, size, *values.shape[1:]).mean(axis=1))


def _rms(values: Phasors, size: int) -> Reals:
    return np.sqrt(_mean(values * values.conj(), size).real)


def _prevailing(values: Phasors, size: int) -> Phasors:
    """The rms of each `size` ticks, at the angle of their sum."""
    return values if size == 1 else _rms(values, size) * np.exp(1j * np.angle(_mean(values, size)))

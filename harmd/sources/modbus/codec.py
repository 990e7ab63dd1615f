"""From a meter's registers to a reading in harmd's conventions, and back.

There are three steps: which reads fetch the numbers, how each number lies in its registers (type, word order,
scale and "no value" markers), and what the numbers mean (percentages, totals and the angles' reference).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag, Frames
from harmd.sources.angles import NOMINAL_RAD, from_convention, given_phasors, given_power, to_convention
from harmd.sources.modbus.phase_angles import line_squares
from harmd.sources.modbus.profile import Cell, Coding, Profile

Registers = NDArray[np.uint16]

LARGEST_RMS, LARGEST_ANGLE, LARGEST_POWER = 2e6, 3600, 1e11  # beyond any grid, in V or A, degrees, and W
SMALLEST = 1e-37  # about the least normal float32


@dataclass(frozen=True, slots=True)
class Decoded:
    """A reading, and what the meter says beside it: NaN if it does not."""

    frames: Frames
    frequency_hz: float
    primary: float  # 0 if the values are secondary
    numbers: Reals  # as the registers gave them
    line_v: Reals | None  # rms V12, V23 and V31, if `frames` only takes its phases to be 120 degrees apart

    @property
    def vanishing(self) -> bool:
        """Whether a number is below SMALLEST, as half of a float taken for the other half can be."""
        return bool(((self.numbers != 0) & (np.abs(self.numbers) < SMALLEST)).any())


class Codec:
    """One profile, prepared for some phases and orders. Registers are indexed by their wire address."""

    def __init__(self, profile: Profile, orders: Sequence[int] = (), phases: int | None = None) -> None:
        """No `orders` means all that the profile has. The fundamental is always read."""
        self.profile, self._phases, self._detail = profile, phases or profile.phases, profile.detail
        if absent := sorted(set(orders) - set(profile.orders)):
            raise InputError(f"the profile has no order {absent[0]}; take it out of orders")
        if self._phases > profile.phases:
            raise InputError(f"the profile has {profile.phases} of the {self._phases} phases of the bus")
        self.orders = np.array(sorted({1, *(orders or profile.orders)}), np.int64)
        # The fundamental can only be had from a total rms by taking every harmonic out of it.
        self._totals = [row for row in (0, 1) if self._holds(row, 1) == "total-rms"]
        self._fetched = np.array(profile.orders, np.int64) if self._totals else self.orders
        self._kept = np.searchsorted(self._fetched, self.orders)
        self._percent = np.array(
            [[[self._holds(row, h) == "percent" for h in self._fetched]] for row in (0, 1)]
        )
        self._relative = bool(self._totals or self._percent.any())
        self._has_angles, self._has_powers = "v_angle" in profile.quantities, "p_w" in profile.quantities
        self._total_p, self._total_q = (self._has_powers and self._holds(row, 1) == "total" for row in (2, 3))
        limit = LARGEST_ANGLE if self._has_angles else LARGEST_POWER
        largest = np.array([LARGEST_RMS, LARGEST_RMS, limit, limit])
        self._largest = largest[: len(profile.quantities), None, None]
        self._lacks_phase_angles = (
            profile.angle_reference == "own-phase" and self._phases == 3 and self._detail is Detail.PHASORS
        )
        lines = profile.v_line if profile.v_line and self._lacks_phase_angles else (None,) * 3
        singles = profile.event, profile.frequency, profile.primary, *lines
        cells = self._value_cells() + [profile.cell(single) if single else None for single in singles]
        self._cells = Cells(cells)
        reads = plan_reads(filter(None, cells), profile.largest_read, profile.wire_ranges)
        # The read with L1's fundamental voltage goes first, as the one most sure to change at a refresh.
        voltage = next(filter(None, cells)).address
        self.reads = sorted(reads, key=lambda read: voltage not in read)
        clock = profile.cell(profile.clock) if profile.clock else None
        self._clock = Cells([clock])
        self.clock_reads = [range(clock.address, clock.end)] if clock else []
        self.size = max(read.stop for read in self.reads + self.clock_reads)

    def time(self, registers: Registers) -> float:
        """What the clock register holds, to the microsecond; NaN if nothing."""
        return round(float(self._clock.read(registers)[0]), 6)

    def decode(self, registers: Registers, meter: str, time: float, flags: int = 0) -> Decoded:
        """Raises InputError if the registers cannot be a reading."""
        numbers = self._cells.read(registers)
        event, frequency_hz, primary = numbers[-6:-3].tolist()
        values = numbers[:-6].reshape(-1, self._phases, len(self._fetched))
        self._refuse_the_impossible(values)
        if self._relative or self._total_q:
            values = values.copy()
            self._make_absolute(values[:2])
            if self._total_q:
                values[3, :, 0] = _fundamental_q(values)
            values = values[..., self._kept]
        rms, rest, detail, power = values[:2], values[2:], self._detail, None
        if detail is Detail.PHASORS:
            both = self._phasors(rms, rest)
        else:
            both = rms.astype(np.complex128)
            if self._has_powers:
                power = given_power(rest[:1] + 1j * rest[1:], self.profile, from_angles=False)
            elif self._has_angles:
                given = self._phasors(rms, rest)
                power = given_power(given[:1] * given[1:].conj(), self.profile, from_angles=True)
                power[..., 1:] = complex(np.nan, np.nan)
        flagged = np.array([flags | (Flag.EVENT if abs(event) > 0 else 0)], np.int64)
        frames = Frames(
            meter, np.array([time], float), self.orders, both[:1], both[1:], flagged, detail, power
        )
        if detail is Detail.PHASORS:
            frames = from_convention(frames, self.profile, NOMINAL_RAD[self._phases])
        return Decoded(
            frames, frequency_hz, primary, numbers, numbers[-3:] if self._lacks_phase_angles else None
        )

    def encode(self, frames: Frames, reading: int = 0, frequency_hz: float = 50) -> Registers:
        """What the meter's registers would hold. What the reading lacks becomes "no value"."""
        phases, line_v = min(self._phases, frames.voltage.shape[1]), np.full(3, np.nan)
        frames, reading = frames[np.array([reading])], 0
        if self._lacks_phase_angles and phases == 3 and frames.detail is Detail.PHASORS:
            line_v = np.sqrt(line_squares(frames.voltage[0]))
        _, ours, theirs = np.intersect1d(self._fetched, frames.orders, return_indices=True)
        values = np.full((len(self.profile.quantities), self._phases, len(self._fetched)), np.nan)
        given = self._quantities(frames, reading)
        values[: len(given), :phases, ours] = given[:, :phases, theirs]
        if self._relative:
            self._make_relative(values[:2])
        if self._total_p:
            values[2, :, 0] += np.nansum(values[2, :, 1:], axis=1)
        if self._has_angles and self.profile.angle_unit == "radians":
            values[2:] = np.radians(values[2:])
        registers = np.zeros(self.size, np.uint16)
        event = float(frames.flags[reading] & Flag.EVENT)
        self._cells.write(registers, np.append(values, [event, frequency_hz, 1, *line_v]))
        self._clock.write(registers, frames.time[[reading]])
        return registers

    def _refuse_the_impossible(self, values: Reals) -> None:
        if (values[:2] < 0).any():
            raise InputError("an rms value is negative")
        if (beyond := np.abs(values) > self._largest).any():
            quantity = self.profile.quantities[beyond.nonzero()[0][0]]
            raise InputError(f"{quantity} reads {values[beyond][0]:.3g}")

    def _holds(self, row: int, order: int) -> str | None:
        block = self.profile.block(self.profile.quantities[row], int(order))
        return block.holds if block else None

    def _value_cells(self) -> list[Cell | None]:
        profile = self.profile
        return [
            profile.block_cell(block, phase, order) if (block := profile.block(quantity, order)) else None
            for quantity in profile.quantities
            for phase in range(self._phases)
            for order in self._fetched.tolist()
        ]

    def _phasors(self, rms: Reals, angles: Reals) -> Phasors:
        degrees = np.degrees(angles) if self.profile.angle_unit == "radians" else angles
        return given_phasors(rms, degrees, self.profile)

    def _make_absolute(self, rms: Reals) -> None:
        for row in self._totals:
            squares, percent = np.nan_to_num(rms[row, :, 1:]) ** 2, self._percent[row, 0, 1:]
            left = rms[row, :, 0] ** 2 - squares[:, ~percent].sum(axis=1)
            rms[row, :, 0] = np.sqrt(np.maximum(left, 0) / (1 + squares[:, percent].sum(axis=1) / 100**2))
        rms *= np.where(self._percent, rms[..., :1] / 100, 1)

    def _make_relative(self, rms: Reals) -> None:
        totals = np.sqrt((np.nan_to_num(rms[..., 1:]) ** 2).sum(axis=-1) + rms[..., 0] ** 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            rms /= np.where(self._percent, rms[..., :1] / 100, 1)
        rms[self._totals, :, 0] = totals[self._totals]

    def _quantities(self, frames: Frames, reading: int) -> Reals:
        """The profile's quantities, as far as the reading has them."""
        voltage, current = frames.voltage[reading], frames.current[reading]
        rows, phasors = [np.abs(voltage), np.abs(current)], frames.detail is Detail.PHASORS
        if self._has_angles and phasors:
            given = to_convention(frames, self.profile)
            rows += [np.angle(part[reading], deg=True) for part in (given.voltage, given.current)]
        elif self._has_powers and (phasors or frames.power is not None):
            power = voltage * current.conj() if frames.power is None else frames.power[reading]
            power = given_power(power, self.profile, from_angles=False)
            rows += [power.real, power.imag]
        return np.array(rows)


def _fundamental_q(values: Reals) -> Reals:
    """[phase]: from a total Q, which some makes reckon with the distortion in it, as sqrt(S^2 - P^2).

    The harmonics carry at most sum(Vh Ih) of the total P, so |Q1| <= sqrt((V1 I1)^2 - (|P| - sum(Vh Ih))^2).
    A Q that is the fundamental's already lies within that, and is left as it is.
    """
    apparent, p_w, q_var = values[0] * values[1], values[2, :, 0], values[3, :, 0]
    least_p = np.maximum(np.abs(p_w) - np.nansum(apparent[:, 1:], axis=1), 0)
    most_q = np.sqrt(np.maximum(apparent[:, 0] ** 2 - least_p**2, 0))
    return np.asarray(np.clip(q_var, -most_q, most_q))


def plan_reads(cells: Iterable[Cell], largest: int, ranges: Sequence[range]) -> list[range]:
    """The fewest reads of at most `largest` registers that cover `cells`, as ranges of addresses.

    No number is split between two reads, as its halves could come from different refreshes. A read stays
    inside one of the documented `ranges`; with none documented, it covers only registers that are wanted.
    """
    reads: list[range] = []
    for cell in sorted(cells, key=lambda cell: cell.address):
        if reads and _can_extend(reads[-1], cell, largest, ranges):
            reads[-1] = range(reads[-1].start, cell.end)
        else:
            reads.append(range(cell.address, cell.end))
    return reads


def _can_extend(read: range, cell: Cell, largest: int, ranges: Sequence[range]) -> bool:
    if cell.end - read.start > largest:
        return False
    if not ranges:
        return cell.address == read.stop
    return any(read.start in span and cell.end - 1 in span for span in ranges)


class Cells:
    """Reads and writes a fixed list of numbers in registers indexed by their address. NaN is "no value"."""

    def __init__(self, cells: Sequence[Cell | None]) -> None:
        members: dict[Coding, dict[int, Cell]] = defaultdict(dict)
        for slot, cell in enumerate(cells):
            if cell is not None:
                members[cell.coding][slot] = cell
        self._count = len(cells)
        self._groups = [_SameCoding(coding, group) for coding, group in members.items()]

    def read(self, registers: Registers) -> Reals:
        values = np.full(self._count, np.nan)
        for group in self._groups:
            values[group.slots] = group.read(registers)
        return values

    def write(self, registers: Registers, values: Reals) -> None:
        for group in self._groups:
            group.write(registers, values[group.slots])


class _SameCoding:
    """Numbers of one coding."""

    def __init__(self, coding: Coding, cells: dict[int, Cell]) -> None:
        self.slots = np.array(list(cells))
        self._scale = np.array([cell.scale for cell in cells.values()], np.float64)
        words = np.arange(coding.width)[:: 1 if coding.word_order == "high-first" else -1]
        self._addresses = np.add.outer([cell.address for cell in cells.values()], words).ravel()
        self._word = np.dtype("<u2" if coding.swap_bytes else ">u2")
        self._number = np.dtype(coding.type).newbyteorder(">")
        self._bits = np.dtype(f">u{2 * coding.width}")
        patterns = 1 << 16 * coding.width
        self._markers = [
            marker % patterns for marker in coding.no_value if -patterns // 2 <= marker < patterns
        ]

    def read(self, registers: Registers) -> Reals:
        words = registers[self._addresses].astype(self._word)
        with np.errstate(invalid="ignore", over="ignore"):  # some meters mark a gap with a signalling NaN
            values: Reals = words.view(self._number) * self._scale
        missing = ~np.isfinite(values)
        for marker in self._markers:
            missing |= words.view(self._bits) == marker
        values[missing] = np.nan
        return values

    def write(self, registers: Registers, values: Reals) -> None:
        """An integer that is missing or does not fit becomes the first marker, or 0 if there is none."""
        scaled = values / self._scale
        if self._number.kind == "f":
            numbers = scaled.astype(self._number)
        else:
            scaled, limits = np.rint(scaled), np.iinfo(self._number.name)
            fits = (scaled >= limits.min) & (scaled < limits.max + 1.0)
            numbers = np.where(fits, scaled, 0).astype(self._number)
            numbers.view(self._bits)[~fits] = self._markers[0] if self._markers else 0
        registers[self._addresses] = numbers.view(self._word)

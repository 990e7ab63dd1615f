"""Numbers in registers: types, word order, scale and "no value" markers, for many numbers at once."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from harmd.engine.arrays import Reals
from harmd.sources.modbus.profile import Cell, Coding

Registers = NDArray[np.uint16]


class Cells:
    """Reads and writes a fixed list of numbers in registers indexed by their address. NaN is "no value"."""

    def __init__(self, cells: Sequence[Cell | None]) -> None:
        members: dict[Coding, dict[int, Cell]] = defaultdict(dict)
        for slot, cell in enumerate(cells):
            if cell is not None:
                members[cell.coding][slot] = cell
        self._count = len(cells)
        self._groups = [_Group(coding, group) for coding, group in members.items()]

    def read(self, registers: Registers) -> Reals:
        values = np.full(self._count, np.nan)
        for group in self._groups:
            values[group.slots] = group.read(registers)
        return values

    def write(self, registers: Registers, values: Reals) -> None:
        for group in self._groups:
            group.write(registers, values[group.slots])


class _Group:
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

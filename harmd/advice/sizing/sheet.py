"""One sized device, in the form that the terminal, the CSV file and the page all show."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import ClassVar

import numpy as np

from harmd.advice.changes import Change
from harmd.advice.equivalents import Equivalents
from harmd.core.errors import InputError

CAUTION = (
    "This is a first sizing and not a design. It covers the steady state of the measured period only: "
    "not switching, faults, protection, outages or growth."
)


@dataclass(frozen=True)
class SheetFigure:
    part: str
    quantity: str
    value: float
    unit: str = ""
    limit: float | None = None

    @property
    def verdict(self) -> str:
        return "" if self.limit is None else "pass" if self.value <= self.limit else "fail"

    @property
    def shown(self) -> str:
        return f"{rounded(self.value)} {self.unit}".rstrip()

    @property
    def judged(self) -> str:
        return "" if self.limit is None else f"{self.limit:g} {self.unit}: {self.verdict}"


@dataclass
class SizingSheet:
    device: str  # as in its option
    title: str
    party: str = ""
    figures: list[SheetFigure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    change: Change | None = None  # for the prediction
    caution: ClassVar[str] = CAUTION

    @property
    def parts(self) -> dict[str, list[SheetFigure]]:
        return {part: list(figures) for part, figures in groupby(self.figures, lambda figure: figure.part)}

    @property
    def has_limits(self) -> bool:
        return any(figure.limit is not None for figure in self.figures)

    def add(self, part: str, quantity: str, value: float, unit: str = "", limit: float | None = None) -> None:
        if np.isfinite(value):
            self.figures.append(SheetFigure(part, quantity, float(value), unit, limit))


def rounded(value: float, digits: int = 4) -> str:
    """Never with an exponent."""
    return np.format_float_positional(round(value, 6) + 0.0, digits, fractional=False, trim="-")


def require_three_phases(equivalents: Equivalents) -> None:
    if (bus := equivalents.bus).phases != 3:
        raise InputError(f'it needs three phases, and bus "{bus.name}" is {bus.wiring}. Try --size-filter.')


def warn_if_assumed(sheet: SizingSheet, equivalents: Equivalents) -> None:
    def measured(at: int) -> bool:
        window = equivalents.windows[at]
        supplies = np.flatnonzero(window.is_utility)
        return all(any(points.measured.any() for points in window.points[one]) for one in supplies)

    count = len(equivalents.windows)
    if assumed := count - sum(map(measured, range(count))):
        sheet.warnings.append(
            f"In {assumed} of {count} windows the supply's impedance is assumed and not measured, and the "
            "harmonic figures rest on it. Choose a period that begins after some load steps."
        )

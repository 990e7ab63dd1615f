"""The answer for the terminal, and as a page with the bus's impedance against frequency, before and after.

Names go in as text, so that none is read as markup.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

from rich.table import Table
from rich.text import Text

from harmd.advice.changes import Change
from harmd.advice.equivalents import ZERO, Equivalents
from harmd.advice.prediction import Scan, Trace
from harmd.advice.sizing.sheet import CAUTION, SizingSheet
from harmd.core.arrays import Reals
from harmd.core.site import UPSTREAM
from harmd.core.wording import counted, digits
from harmd.report.axes import WIDTH, LinearScale, LogScale, Tick
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.what_if.tables import Listing

SCAN_HEIGHT = 240
HEADROOM = 1.8  # above the highest peak, for its label


@dataclass(frozen=True)
class Answer:
    measured: Equivalents
    changes: Sequence[Change]
    headline: str
    cautions: list[str]
    scans: list[Scan]
    listings: list[Listing]
    sheets: Sequence[SizingSheet] = ()

    @property
    def basis(self) -> str:
        windows, mva = counted(len(self.measured.windows), "window"), digits(self.measured.fault_level_mva)
        return f"From {windows}, whose impedances imply a fault level of {mva} MVA."

    @property
    def asked(self) -> list[str]:
        """The changes in words. Each quotes its party by the name in the data."""
        bus = self.measured.bus
        texts = map(str, self.changes)
        return [text.replace(f'"{bus.upstream}"', UPSTREAM) if bus.upstream else text for text in texts]


def printout(answer: Answer) -> Iterator[Text | Table]:
    yield Text(f'Bus "{answer.measured.bus.name}"', style="bold")
    yield Text(answer.basis)
    yield from _sheets(answer.sheets)
    yield from (Text(f"{change}.") for change in answer.asked)
    yield Text(answer.headline, style="bold")
    for listing in answer.listings:
        table = Table()
        for column, heading in enumerate(listing.headings):
            table.add_column(
                Text(heading), justify="left" if column < listing.words else "right", overflow="fold"
            )
        for row in listing.rows:
            table.add_row(*map(Text, row))
        yield from (Text(), Text.assemble((f"{listing.title}. ", "bold"), listing.note), table)
    yield from (Text(f"- {caution}") for caution in answer.cautions)


def _sheets(sheets: Sequence[SizingSheet]) -> Iterator[Text | Table]:
    for sheet in sheets:
        yield Text(sheet.title + (f' for "{sheet.party}"' if sheet.party else ""), style="bold")
        yield Text(CAUTION)
        table = Table("Part", "Quantity", "Value", *["Limit"] * sheet.has_limits)
        for column in table.columns:
            column.overflow = "fold"
        for part, figures in sheet.parts.items():
            for at, figure in enumerate(figures):
                cells = ("" if at else part, figure.quantity, figure.shown, figure.judged)
                table.add_row(*map(Text, cells[: len(table.columns)]))
            table.add_section()
        yield table
        yield from (Text(f"Warning: {warning}", style="yellow") for warning in sheet.warnings)
        yield from map(Text, (*sheet.notes, ""))


class DrawnTrace(NamedTuple):
    name: str
    trace: Trace
    line: str
    band: str


@dataclass(frozen=True)
class ScanChart:
    """An impedance scan, laid out for the page."""

    scan: Scan
    frequency_hz: int

    @property
    def title(self) -> str:
        return "Zero sequence, through the neutral" if self.scan.sequence == ZERO else "Between the lines"

    @property
    def scale(self) -> LogScale:
        values = self.scan.before.z_ohm, self.scan.after.z_ohm
        return LogScale(min(map(min, values)) / HEADROOM, max(map(max, values)) * HEADROOM, SCAN_HEIGHT)

    @property
    def ticks(self) -> list[Tick]:
        top = self.scan.orders[-1]
        step = int(LinearScale.holding([top], 1).step)
        return [Tick(self.x(order), f"{order * self.frequency_hz}") for order in range(0, int(top) + 1, step)]

    def x(self, order: float) -> float:
        """In percent of the width."""
        return round(float(100 * order / self.scan.orders[-1]), 2)

    @property
    def traces(self) -> list[DrawnTrace]:
        scale = self.scale

        def edge(z_ohm: Reals) -> list[str]:
            along = zip(self.scan.orders.tolist(), z_ohm.tolist(), strict=True)
            return [f"{self.x(order) * WIDTH / 100:.1f},{scale.y(z)}" for order, z in along]

        return [
            DrawnTrace(
                name,
                t,
                f"M{' '.join(edge(t.z_ohm))}",
                f"M{' '.join(edge(t.high_ohm) + edge(t.low_ohm)[::-1])}z",
            )
            for name, t in (("before", self.scan.before), ("after", self.scan.after))
        ]


def page(answer: Answer, period: Period, zone: ZoneInfo) -> str:
    bus = answer.measured.bus
    template = environment().get_template("what_if.html")
    return template.render(
        vars(answer),
        bus=bus,
        changes=answer.asked,
        basis=answer.basis,
        period=period,
        zone=zone,
        typical=answer.measured.typical.time,
        responses=[ScanChart(scan, bus.frequency_hz) for scan in answer.scans],
        pills={"pass": "good", "fail": "bad", "uncertain": ""},
    )

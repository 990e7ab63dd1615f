"""The answer for the terminal and as a page. Names go in as text, so that none is read as markup."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from rich.table import Table
from rich.text import Text

from harmd.advice.changes import Change
from harmd.advice.equivalents import Equivalents
from harmd.advice.resonance import Scan
from harmd.report.period import Period
from harmd.report.rendering import environment
from harmd.report.what_if.plot import Plot
from harmd.report.what_if.sizing import output as sizing
from harmd.report.what_if.sizing.sheet import Sheet
from harmd.report.what_if.tables import Listing
from harmd.wording import counted, digits


@dataclass(frozen=True)
class Answer:
    measured: Equivalents
    changes: Sequence[Change]
    headline: str
    cautions: list[str]
    scans: list[Scan]
    listings: list[Listing]
    sheets: Sequence[Sheet] = ()

    @property
    def basis(self) -> str:
        windows, mva = counted(len(self.measured.windows), "window"), digits(self.measured.fault_level_mva)
        return f"From {windows}, whose impedances imply a fault level of {mva} MVA."


def printout(answer: Answer) -> Iterator[Text | Table]:
    yield Text(f'Bus "{answer.measured.bus.name}"', style="bold")
    yield Text(answer.basis)
    yield from sizing.printout(answer.sheets)
    yield from (Text(f"{change}.") for change in answer.changes)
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


def page(answer: Answer, period: Period, zone: ZoneInfo) -> str:
    bus = answer.measured.bus
    template = environment().get_template("what_if.html")
    return template.render(
        vars(answer),
        bus=bus,
        basis=answer.basis,
        period=period,
        zone=zone,
        typical=answer.measured.typical.time,
        responses=[Plot(scan, bus.frequency_hz) for scan in answer.scans],
        pills={"pass": "good", "fail": "bad", "uncertain": ""},
    )

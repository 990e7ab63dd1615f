"""What a section is, and those that the page and the report share.

To add one, write a function from a `Scope` to its template's variables, put the template in
templates/sections/, and list it in `document.SECTIONS`, in `web.sections.SECTIONS`, or in both.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from harmd.core.results import WINDOW_S, Alert, ShareBasis
from harmd.core.site import UNMETERED, Bus
from harmd.report.archive import Archive, RestatedWindows
from harmd.report.audience import Audience
from harmd.report.basis import basis_sentence
from harmd.report.charts import ImpedanceChart, impedance_chart, spectrum_chart
from harmd.report.findings import Finding
from harmd.report.period import Period

PARTY_COLOURS = 12  # the .party-N classes in harmd.css

Variables = dict[str, Any]


@dataclass(frozen=True)
class Scope:
    """What the sections about one bus draw on."""

    archive: Archive
    bus: Bus
    period: Period
    zone: ZoneInfo
    audience: Audience
    finding: Finding | None  # the newest window on the page, the period's means in the report
    colours: dict[str, str]  # the parties to show, in order

    @cached_property
    def bases(self) -> set[tuple[str, ShareBasis]]:
        """Each party with each basis that the finding's shares have."""
        return self.finding.bases if self.finding else set()

    @property
    def basis_sentence(self) -> str:
        return basis_sentence(self.bus, self.bases, self.audience.label)

    @property
    def uses_magnitudes(self) -> bool:
        return any(basis == "magnitudes" for _, basis in self.bases)

    @property
    def uses_pairs(self) -> bool:
        """Shares from magnitudes need no load steps, so there is then no want of them to speak of."""
        return {basis for _, basis in self.bases} != {"magnitudes"}

    @cached_property
    def restatements(self) -> list[RestatedWindows]:
        return self.archive.restatements(self.bus.name, self.period)

    @property
    def miswired(self) -> list[str]:
        """Those that may be named, of the parties whose meters had a wiring fault."""
        return list(filter(self.audience.sees, self.archive.miswired_s(self.bus.name, self.period)))


S = TypeVar("S", bound=Scope, contravariant=True)


@dataclass(frozen=True)
class ReportSection(Generic[S]):
    name: str  # of its template, and its anchor
    title: str
    gather: Callable[[S], Variables | None]  # None leaves the section out
    discreet: bool = False  # it heeds `Scope.audience`; no other section goes into a customer's copy


class Filled(NamedTuple):
    name: str
    title: str
    variables: Variables


def fill(sections: Iterable[ReportSection[S]], scope: S) -> list[Filled]:
    allowed = (section for section in sections if section.discreet or scope.audience.customer is None)
    gathered = ((section, section.gather(scope)) for section in allowed)
    return [Filled(section.name, section.title, found) for section, found in gathered if found is not None]


def party_colours(configured: Sequence[str], present: Collection[str]) -> dict[str, str]:
    """In configured order, so that no party moves or changes colour with its rank."""
    names = dict.fromkeys([*configured, *sorted({*present} - {UNMETERED})])
    colours = {name: str(place % PARTY_COLOURS) for place, name in enumerate(names)}
    return colours | {UNMETERED: "none"} if UNMETERED in present else colours


def curves(scope: Scope) -> list[ImpedanceChart]:
    rows = scope.archive.last_impedances(scope.bus.name, scope.period)
    parties = (party for party in scope.colours if scope.audience.sees(party))
    return [found for party in parties if (found := impedance_chart(party, rows, scope.bus.wiring))]


def _spectrum(scope: Scope) -> Variables | None:
    chart = scope.finding and spectrum_chart(scope.finding, scope.colours)
    return {"chart": chart} if chart else None


def _impedance(scope: Scope) -> Variables | None:
    return {"curves": found} if (found := curves(scope)) else None


def _orders(scope: Scope) -> Variables | None:
    return None if scope.finding is None else {"orders": scope.finding.orders}


def alerts(scope: Scope, most: int) -> Variables:
    """A customer gets no message, as any may name another party."""
    archive, bus, audience = scope.archive, scope.bus.name, scope.audience
    parties = None if audience.customer is None else ["", *audience.named]

    def shown(rows: list[Alert]) -> list[Alert]:
        return rows if parties is None else [row._replace(message="") for row in rows if row.party in parties]

    history = shown(archive.last_alerts(bus, scope.period, parties, most + 1))
    standing = shown(archive.standing_alerts(bus, scope.period.end))
    listed = [*history[:most], *(row for row in standing if row not in history[:most])]
    restated = any(archive.restatements(bus, Period(row.time - 1, row.time + WINDOW_S - 1)) for row in listed)
    return {"alerts": listed, "standing": standing, "cut": len(history) > most, "restated": restated}


SPECTRUM = ReportSection("spectrum", "Spectrum by party", _spectrum, discreet=True)
IMPEDANCE = ReportSection("impedance", "Impedance against order", _impedance, discreet=True)
ORDERS = ReportSection("orders", "Shares by order", _orders, discreet=True)

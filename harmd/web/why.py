"""The view "Why this figure?": one share, with its phasor diagram, its impedances and their load steps."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from urllib.parse import quote

import jinja2
from markupsafe import Markup

from harmd.clock import iso
from harmd.core.components import basis_for
from harmd.core.errors import InputError
from harmd.core.results import ALL_PHASES, THD, WINDOW_S, Contribution, Pair, Thevenin, Window
from harmd.core.site import Bus
from harmd.core.wording import share
from harmd.report.archive import Archive
from harmd.report.findings import OrderFinding
from harmd.report.period import Period
from harmd.report.sections import party_colours
from harmd.store.schema import CONTRIBUTION, LIVE, PAIR, SURVEY, THEVENIN, WINDOW
from harmd.web.api import NotFoundError
from harmd.web.choice import changed_address
from harmd.web.phasors import PhasorDiagram, across_pct, phasor_diagram

MOST_STEPS = 5  # listed for each impedance
_NEIGHBOURS = """SELECT (SELECT max(time) FROM "window" WHERE bus = ?1 AND time < ?2),
    (SELECT min(time) FROM "window" WHERE bus = ?1 AND time > ?2)"""


def why_address(row: Contribution, query: Mapping[str, str] | None = None) -> str:
    """`query` holds the period of the bus's page, for the way back to it."""
    keys = {"bus": row.bus, "why": row.party, "order": row.order, "phase": row.phase, "window": iso(row.time)}
    return changed_address(query or {}, keys)


@jinja2.pass_environment
def linked_sentence(templates: jinja2.Environment, finding: OrderFinding) -> Markup:
    """The finding's sentence, in which each share is a link."""
    text: Callable[[str], Markup] = templates.filters["unbroken"]
    rest, pieces = finding.sentence, []
    for row in finding.known:
        name, figure = re.escape(finding.called(row.party)), share(row.share_pct)
        if found := re.search(rf"(?:,| and) {name}(?: causes?)? ({figure})", rest):
            link = Markup('<a class="why whole" id="{}" href="{}" title="Why this figure?">{}</a>')
            place = f"said-{quote(row.bus)}-{quote(row.party)}"  # keeps the focus through a refresh
            pieces += [text(rest[: found.start(1)]), link.format(place, why_address(row), figure)]
            rest = rest[found.end() :]
    return Markup().join([*pieces, text(rest)])


class PartyImpedance(NamedTuple):
    row: Thevenin
    z_ohm: complex
    steps: list[Pair] | None  # the latest first; listed only for the chosen party and the supply


class OrderPart(NamedTuple):
    """One order's part in a share of the THD."""

    row: Contribution
    weight_pct: float

    @property
    def adds_pct(self) -> float:
        return self.weight_pct * (self.row.share_pct or 0.0) / 100


@dataclass(frozen=True, slots=True)
class ShareExplanation:
    bus: Bus
    row: Contribution
    rolling: Contribution | None  # the share that was asked for, if `row` stands in for it or is it
    window: Window | None  # None for a rolling one
    shares: list[Contribution]  # of that order and phase: the party's own first
    colours: dict[str, str]
    diagram: PhasorDiagram | None
    impedances: list[PartyImpedance]
    orders: list[OrderPart]  # for the THD
    choices: list[Contribution]  # the party's other orders and phases
    miswired: list[str]
    neighbours: dict[str, float]  # the ends of the windows either side, where there are any


def explain(archive: Archive, bus: Bus, query: Mapping[str, str]) -> ShareExplanation:
    """A rolling window stores no impedances, so the ten-minute window that it overlaps is explained."""
    party, order, phase = query["why"], query.get("order", THD), query.get("phase", ALL_PHASES)
    time = _window_end(archive, bus, query)

    def asked(rows: list[Contribution]) -> Contribution | None:
        return next((row for row in rows if (row.party, row.order, row.phase) == (party, order, phase)), None)

    window = next(iter(archive.rows(WINDOW, bus.name, time - WINDOW_S, time, last=1)), None)
    rows = archive.of_window(CONTRIBUTION, bus.name, window.time) if window else []
    live = [] if window and window.time == time else archive.of_window(LIVE, bus.name, time)
    row, rolling = asked(rows), asked(live)
    if rolling and (row is None or row.share_pct is None):
        row, rows, window = rolling, live, None
    if row is None:
        raise NotFoundError(
            f'Bus "{bus.name}" has no share of "{party}" for order {order} and phase {phase} in a window '
            f"that ends at {iso(time)}. It may be older than the store keeps. Choose one on the page."
        )

    alike = {each.party: each for each in rows if (each.order, each.phase) == (order, phase)}
    colours = party_colours([each.name for each in bus.parties], alike)
    shares = [row, *(alike[name] for name in colours if name in alike and name != party)]
    own = [each for each in rows if each.party == party]
    by_order = sorted((each for each in own if each.phase == phase), key=_rank)
    choices = [*by_order, *(each for each in own if each.order == order and each.phase != phase)]
    impedances = _impedances(archive, bus, shares) if window and order != THD else []
    diagram = None if row.share_pct is None else _diagram(archive, bus, shares, impedances)
    parts = _order_parts(by_order) if order == THD else []
    miswired = list(archive.miswired_s(bus.name, Period.of_window(row.time)))
    [ends] = archive.records(_NEIGHBOURS, bus.name, row.time)
    neighbours = {side: end for side, end in zip(("Earlier", "Later"), ends, strict=True) if end is not None}
    return ShareExplanation(
        bus, row, rolling, window, shares, colours, diagram, impedances, parts, choices, miswired, neighbours
    )


def _window_end(archive: Archive, bus: Bus, query: Mapping[str, str]) -> float:
    if "window" not in query:
        if (latest := archive.latest_window(bus.name)) is None:
            raise NotFoundError(f'Bus "{bus.name}" has no results yet. Wait for its first ten minutes.')
        return latest.time
    try:
        moment = datetime.fromisoformat(query["window"])
        if moment.tzinfo and moment.year in range(1970, 9999):
            return moment.timestamp()
    except ValueError:
        pass
    raise InputError(f'window is "{query["window"]}", but must be a time such as 2026-03-02T12:00:00Z.')


def _rank(row: Contribution) -> int:
    return 0 if row.order == THD else int(row.order)


def _impedances(archive: Archive, bus: Bus, shares: list[Contribution]) -> list[PartyImpedance]:
    """In the component where a balanced load puts the order."""
    own, order = shares[0], int(shares[0].order)
    component = basis_for(bus.wiring, True).natural(order)
    rows = archive.of_window(THEVENIN, bus.name, own.time, component=component)
    by_party = {row.party: row for row in rows if row.order == order}
    traced = {own.party, bus.upstream, *(party.name for party in bus.parties if party.role == "utility")}

    def steps(row: Thevenin) -> list[Pair] | None:
        """No more than it still rests on: those from before a change in the network are dropped."""
        if row.party not in traced:
            return None
        most = min(MOST_STEPS, row.pairs)
        return archive.rows(PAIR, bus.name, end=own.time, last=most, used_for=row.party, accepted=True)[::-1]

    return [
        PartyImpedance(row, complex(row.r_ohm, row.x_ohm), steps(row))
        for each in shares
        if (row := by_party.get(each.party)) and row.r_ohm is not None and row.x_ohm is not None
    ]


def _diagram(
    archive: Archive, bus: Bus, shares: list[Contribution], impedances: list[PartyImpedance]
) -> PhasorDiagram:
    known = [row for row in shares if row.share_pct is not None]
    if not impedances or any(row.basis == "magnitudes" for row in known):
        return phasor_diagram(known, None)
    surveys = archive.of_window(SURVEY, bus.name, known[0].time)
    parties = {row.party for row in known}
    spectra = {survey.party: archive.spectrum(survey) for survey in surveys if survey.party in parties}
    z_ohm = {each.row.party: each.z_ohm for each in impedances}
    return phasor_diagram(known, across_pct(bus, known, z_ohm, spectra))


def _order_parts(rows: list[Contribution]) -> list[OrderPart]:
    """Each order counts by the square of its level."""
    squares = {
        row: row.level_pct**2
        for row in rows
        if row.order != THD and row.share_pct is not None and row.level_pct
    }
    return [OrderPart(row, 100 * square / math.fsum(squares.values())) for row, square in squares.items()]

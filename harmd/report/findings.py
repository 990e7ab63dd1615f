"""Result rows as summaries and sentences, for the page, the report and the terminal.

Nothing here does I/O or writes markup. Names go into sentences as they are, so whoever shows a sentence
escapes it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from harmd.core.results import ALL_PHASES, THD, Alert, Contribution, ShareBasis
from harmd.core.site import UNMETERED, Bus
from harmd.core.wording import alert_kind, counted, joined, level, ordinal, share
from harmd.report.audience import OTHERS

NAMED_PARTIES = 4  # more than this, and a sentence is no longer read at a glance
TRIFLING_PCT = 1.0  # `unmetered` is never quite nil, as meters err; below this it is not worth a mention
CANCELLING_PCT = -0.5  # an interval must lie below what rounds to 0 % before we say that a party cancels
GOOD_COVERAGE_PCT = 80.0  # with less, the shares may not stand for the whole window


@dataclass(frozen=True, slots=True)
class OrderFinding:
    """Who causes one order of the bus voltage, or its THD."""

    order: str
    level_pct: float | None
    shares: tuple[Contribution, ...]  # the largest first; those with no number last
    called: Callable[[str], str]  # `Bus.called`

    @property
    def title(self) -> str:
        return order_title(self.order)

    @property
    def known(self) -> list[Contribution]:
        return [row for row in self.shares if row.share_pct is not None]

    def share_of(self, party: str) -> Contribution | None:
        return next((row for row in self.shares if row.party == party), None)

    @property
    def sentence(self) -> str:
        """The level and the shares, each percentage with what it is a percentage of."""
        subject = self.title if self.order == THD else f"The {self.title}"
        if self.level_pct is None:
            opening, whole = "", "the total distortion" if self.order == THD else f"the {self.title}"
        else:
            opening, whole = f"{subject} is {level(self.level_pct)} of the fundamental. ", "that"
        if not self.known:
            return f"{opening}The shares of {whole} are unknown."
        rows = self._spoken(self.known)
        worth_naming = [row for row in rows if row is rows[0] or not _trifling(row)]
        first, *rest = _weightiest(worth_naming)
        verb = "cause" if first.party == OTHERS else "causes"
        clauses = [f"{first.party} {verb} {_figure(first, with_interval=True)}"]
        clauses += [f"{row.party} {_figure(row, with_interval=False)}" for row in rest]
        sentences = [f"{opening}Of {whole}, {joined(clauses)}."]
        if more := len(worth_naming) - len(clauses):
            sentences.append(f"{counted(more, 'smaller share')} {'is' if more == 1 else 'are'} not named.")
        unknown = [self.called(row.party) for row in self.shares if row.share_pct is None]
        if len(unknown) == 1:
            sentences.append(f"The share of {unknown[0]} is unknown.")
        elif unknown:
            sentences.append(f"{len(unknown)} other shares are unknown.")
        return " ".join(sentences)

    @property
    def remarks(self) -> list[str]:
        """What a reader could wrongly conclude from the sentence alone."""
        known, remarks = self._spoken(self.known), []
        if len(known) > 1 and _overlap(known[0], known[1]):
            remarks.append(
                f"The intervals of {known[0].party} and {known[1].party} overlap: either may be the larger."
            )
        remarks += [
            f"The share of {row.party} is negative: it cancels part of what the others cause."
            for row in known
            if row.share_high_pct is not None and row.share_high_pct < CANCELLING_PCT
        ]
        return remarks

    def _spoken(self, rows: Sequence[Contribution]) -> list[Contribution]:
        return [row._replace(party=self.called(row.party)) for row in rows]


@dataclass(frozen=True, slots=True)
class Finding:
    """Who causes what on one bus during one window, over all phases."""

    bus: str
    time: float
    coverage_pct: float  # the least behind any share that has a number
    thd: OrderFinding | None
    harmonics: tuple[OrderFinding, ...]  # in ascending order

    def dominant(self, count: int) -> list[OrderFinding]:
        """The orders with the highest levels, the highest first."""
        return sorted(self.harmonics, key=lambda order: -(order.level_pct or 0.0))[:count]

    def highlights(self, harmonics: int) -> list[OrderFinding]:
        """THD, then a few dominant harmonics in ascending order."""
        chosen = {THD, *(order.order for order in self.dominant(harmonics))}
        return [order for order in self.orders if order.order in chosen]

    def beside_thd(self, order: str) -> list[OrderFinding]:
        """An order and THD, or for THD itself the dominant harmonic and THD."""
        chosen = (
            self.dominant(1) if order == THD else [each for each in self.harmonics if each.order == order]
        )
        return chosen if self.thd is None else [*chosen, self.thd]

    @property
    def lead(self) -> OrderFinding:
        """The order that the answer opens on."""
        return next(iter(self.dominant(1) or self.orders))

    @property
    def orders(self) -> tuple[OrderFinding, ...]:
        """THD, then every harmonic."""
        return self.harmonics if self.thd is None else (self.thd, *self.harmonics)

    @property
    def bases(self) -> set[tuple[str, ShareBasis]]:
        return {(row.party, row.basis) for order in self.orders for row in order.known if row.basis}

    @property
    def remarks(self) -> list[str]:
        remarks = self.lead.remarks
        if self.coverage_pct < GOOD_COVERAGE_PCT:
            remarks.append(f"Usable readings cover only {math.floor(self.coverage_pct)} % of this window.")
        return remarks


def latest_finding(rows: Iterable[Contribution], called: Callable[[str], str] = str) -> Finding | None:
    """Summarise the newest window among one bus's rows. None if there are no rows for all phases."""
    overall = [row for row in rows if row.phase == ALL_PHASES]
    if not overall:
        return None
    newest = max(overall, key=lambda row: row.time)
    by_order: dict[str, dict[str, Contribution]] = {}
    for row in overall:
        if row.time == newest.time:
            by_order.setdefault(row.order, {})[row.party] = row
    orders = {order: _order_finding(list(parties.values()), called) for order, parties in by_order.items()}
    behind_shares = [row.coverage_pct for order in orders.values() for row in order.known]
    thd = orders.pop(THD, None)
    harmonics = tuple(orders[order] for order in sorted(orders, key=int))
    return Finding(newest.bus, newest.time, min(behind_shares, default=newest.coverage_pct), thd, harmonics)


def order_title(order: str) -> str:
    return "Total distortion (THD)" if order == THD else f"{ordinal(int(order))} harmonic"


def alert_title(alert: Alert, bus: Bus) -> str:
    """Such as "Contribution shift: stadium, 5th harmonic". It names no party but the alert's own."""
    order = order_title(alert.order) if alert.order.isdecimal() else alert.order.upper()
    about = ", ".join(filter(None, (bus.called(alert.party), order)))
    kind = alert_kind(alert.kind)
    return kind[:1].upper() + kind[1:] + (f": {about}" if about else "")


def interval(row: Contribution) -> str:
    return outward_interval(row.share_low_pct, row.share_high_pct)


def outward_interval(low_pct: float | None, high_pct: float | None) -> str:
    """The 95 % interval, rounded outwards so that it never claims more than is known. Empty if none."""
    return "" if low_pct is None or high_pct is None else f"{math.floor(low_pct)} to {math.ceil(high_pct)}"


def between(row: Contribution) -> str:
    """The `interval` as a sentence has it, such as "between 52 and 54 %"."""
    ends = interval(row)
    return ends and f"between {ends.replace(' to ', ' and ')} %"


def _order_finding(rows: Sequence[Contribution], called: Callable[[str], str]) -> OrderFinding:
    ranked = sorted(rows, key=lambda row: math.inf if row.share_pct is None else -row.share_pct)
    return OrderFinding(rows[0].order, rows[0].level_pct, tuple(ranked), called)


def _trifling(row: Contribution) -> bool:
    return row.party == UNMETERED and row.share_pct is not None and abs(row.share_pct) < TRIFLING_PCT


def _weightiest(rows: Sequence[Contribution]) -> list[Contribution]:
    """The rows that a sentence has room for, still in rank. A large negative share counts as large."""
    chosen = sorted(rows, key=lambda row: -abs(row.share_pct or 0.0))[:NAMED_PARTIES]
    return [row for row in rows if row in chosen]


def _figure(row: Contribution, *, with_interval: bool) -> str:
    asides = [between(row) if with_interval else "", "assumed" if row.status == "assumed" else ""]
    aside = ", ".join(filter(None, asides))
    return share(row.share_pct) + (f" ({aside})" if aside else "")


def _overlap(larger: Contribution, smaller: Contribution) -> bool:
    if larger.share_low_pct is None or smaller.share_high_pct is None:
        return False
    return larger.share_low_pct < smaller.share_high_pct

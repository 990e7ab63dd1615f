"""The report's first page: who causes what, whether a limit is broken, how sure that is, and what would help.

It is read without the rest, so no sentence may claim more than the intervals and the coverage allow. Names go
in as they are, and the template escapes them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from harmd.core.results import THD, WINDOW_S, Compliance, Contribution
from harmd.core.site import UNMETERED
from harmd.core.wording import TOO_LITTLE_DATA, duration, share
from harmd.quality.limits.assessment import IN_DOUBT, PARTIAL, utilities
from harmd.quality.limits.breaches import against_limit, order_label, standard_title, worst
from harmd.quality.limits.percentiles import ENOUGH
from harmd.report.axes import ShareAxis
from harmd.report.basis import better_meter, rest_on
from harmd.report.compliance import VerdictLine, verdict_in_words
from harmd.report.findings import GOOD_COVERAGE_PCT, OrderFinding, interval, order_title
from harmd.report.origin import command_on
from harmd.report.sections import Scope
from harmd.report.statistics import PeriodStatistics

# So many of each leave the summary on one sheet.
MAIN_HARMONICS = 3
MOST_NAMES = 3
MOST_BARS = 5
MOST_BREACHES = 2
MOST_REMEDIES = 4

TRIAL_FACTOR = 0.5  # of a party's emission, in the command that the reader is given to try


class Remedy(NamedTuple):
    text: str
    command: str = ""


class LimitsAnswer(NamedTuple):
    tone: str  # a class of the stylesheet: good, bad or none
    answer: str
    details: list[str]


@dataclass(frozen=True)
class Ranking:
    """What one order's mean shares allow to be said of its largest cause."""

    order: OrderFinding
    first: Contribution
    rivals: list[Contribution]  # whose intervals reach that of the first
    patchy: list[str]  # the parties whose share is unknown for much of the time in which others have one

    @property
    def has_majority(self) -> bool:
        return math.floor(self.first.share_low_pct or 0) > 50 and self.first.party not in self.patchy

    @property
    def is_clear(self) -> bool:
        return not self.rivals and (self.has_majority or not self.patchy)


def ranking(order: OrderFinding, statistics: PeriodStatistics) -> Ranking:
    """Intervals are compared as they are printed, rounded outwards. A share without one may be anything."""
    first, *rest = order.known
    rivals = [
        row
        for row in rest
        if first.share_low_pct is None
        or row.share_high_pct is None
        or math.ceil(row.share_high_pct) >= math.floor(first.share_low_pct)
    ]
    weights = {party: tally.weight.sum() for party, tally in statistics.orders[order.order].parties.items()}
    enough = max(weights.values()) * GOOD_COVERAGE_PCT / 100
    seldom = (party for party, weight in weights.items() if weight < enough)
    patchy = [party for party in seldom if party != UNMETERED or party == first.party]
    return Ranking(order, first, rivals, patchy)


@dataclass(frozen=True)
class FirstPage:
    scope: Scope
    statistics: PeriodStatistics
    limits: Sequence[VerdictLine]  # those that the audience may see

    # Who causes what

    @cached_property
    def rankings(self) -> list[Ranking]:
        """Of THD, and then of the largest harmonics. Empty if there are no shares."""
        names = sorted(self.statistics.main_orders(MAIN_HARMONICS), key=lambda name: name != THD)
        return [found for name in names if (found := self._ranking(name))]

    def _ranking(self, name: str) -> Ranking | None:
        orders = self.scope.finding.orders if self.scope.finding else ()
        return next((ranking(o, self.statistics) for o in orders if o.order == name and o.known), None)

    @property
    def headline(self) -> str:
        if not self.rankings:
            return "No shares could be worked out, so this report does not say who causes the distortion."
        lead = self.rankings[0]
        what = _subject(lead.order.order)
        if lead.is_clear:
            part = "most" if lead.has_majority else "the largest part"
            said = f"{part} of {what} comes from {self.named([lead.first.party])}"
            said += ", on assumed values" * (lead.first.status == "assumed")
        elif lead.rivals:
            said = f"no party can be named as the largest cause of {what}: it may be {self.causes(lead)}"
        else:
            said = f"no party can be named as the largest cause of {what}, as too many shares are unknown"
        rows_pct = 100 * self.statistics.orders[lead.order.order].level.count / self.scope.period.windows
        if min(self.statistics.coverage.pct, rows_pct) < GOOD_COVERAGE_PCT:
            said = f"in the part of the period that has shares, {said}"
        return _sentence(said)

    def causes(self, found: Ranking) -> str:
        """The largest, or each that may be."""
        if not found.is_clear and not found.rivals:
            return "not known"
        return self.named([row.party for row in (found.first, *found.rivals)], "or")

    def figures(self, found: Ranking) -> list[str]:
        """The share of each that `causes` names."""
        rows = [found.first, *found.rivals][:MOST_NAMES] if found.is_clear or found.rivals else []
        return [
            share(row.share_pct) + "*" * (row.status == "assumed") + f" ({interval(row) or 'no interval'})"
            for row in rows
        ]

    @property
    def bars(self) -> dict[str, str]:
        """The colours of the parties with the weightiest shares of the first order, the largest first."""
        known = self.rankings[0].order.known
        chosen = sorted(known, key=lambda row: -abs(row.share_pct or 0))[:MOST_BARS]
        return {row.party: self.scope.colours[row.party] for row in known if row in chosen}

    @property
    def axis(self) -> ShareAxis:
        return ShareAxis.holding(row for row in self.rankings[0].order.known if row.party in self.bars)

    def named(self, parties: Sequence[str], conjunction: str = "and") -> str:
        called = map(self.scope.bus.called, parties)
        *first, last = ["unmetered load" if name == UNMETERED else name for name in called]
        if len(first) >= MOST_NAMES:
            first, last = first[:MOST_NAMES], f"{len(parties) - MOST_NAMES} more"
        return f"{', '.join(first)} {conjunction} {last}" if first else last

    # Whether a limit is broken

    @cached_property
    def _breaches(self) -> list[Compliance]:
        """The worst of the bus voltage, and then of each customer."""
        failed = [line.row for line in self.limits if line.row.verdict == "fail"]
        parties = sorted(dict.fromkeys(row.party for row in failed), key=bool)
        return [worst(row for row in failed if row.party == party) for party in parties]

    @cached_property
    def _open(self) -> list[Compliance]:
        return [line.row for line in self.limits if line.row.verdict == "insufficient"]

    @property
    def on_limits(self) -> LimitsAnswer:
        rows = [line.row for line in self.limits]
        if not rows:
            return LimitsAnswer("none", "Not assessed.", ["No standard is set for this bus."])
        if self._breaches:
            details = [_measured(row) for row in self._breaches[:MOST_BREACHES]]
            if more := [row.party for row in self._breaches[MOST_BREACHES:]]:
                details.append(f"Limits are also broken by {self.named(more)}.")
            is_sure = any(not _doubt(row) for row in rows if row.verdict == "fail")
            return LimitsAnswer("bad", "Yes." if is_sure else "It seems so.", details)
        passed = len(rows) - len(self._open)
        details = []
        if self._open:
            causes = ", ".join(dict.fromkeys(map(verdict_in_words, self._open)))
            tally = (
                f"Checks passed: {passed} of {len(rows)}. The rest have no" if passed else "No check has a"
            )
            details.append(f"{tally} verdict: {causes}.")
            if above := [row for row in self._open if row.limit and (row.value or 0) > row.limit]:
                details.append(f"One value to watch, which has no verdict. {_measured(worst(above))}")
        else:
            details.append(
                f"Every check passed, under {' and '.join(dict.fromkeys(map(standard_title, rows)))}."
            )
        if any(row.verdict == "pass" and PARTIAL in row.note for row in rows):
            details.append("Only the orders that the meters give were checked.")
        if any(row.verdict == "pass" and _doubt(row) for row in rows):
            details.append("Some passes rest on limits that must be compared with the standard's own text.")
        if not self._open:
            return LimitsAnswer("good", "No.", details)
        return LimitsAnswer("none", "None was found broken." if passed else "That cannot be said.", details)

    # How sure that is

    @property
    def certainty(self) -> Iterator[str]:
        coverage = self.statistics.coverage
        if not self.rankings:
            stored = duration(coverage.stored * WINDOW_S)
            yield f"The report rests on {stored} of readings, and gives only what the meters measured."
            return
        lead = self.rankings[0]
        covered = f"{int(coverage.pct)} %" if coverage.pct >= 1 else "under 1 %"
        yield f"Readings cover {covered} of the period."
        if self.scope.bases:
            basis = rest_on(self.scope.bus, self.scope.bases, self.scope.audience.label)
            yield f"The shares rest on {basis}."
        if coverage.thd_sentence:
            yield "Not every order was measured, so the true THD may be higher."
        if assumed := [row.party for row in lead.order.known if row.status == "assumed"]:
            yield f"Assumed (*), as the readings do not settle it: the share of {self.named(assumed)}."
        if lead.patchy:
            yield f"Unknown for much of the period: the share of {self.named(lead.patchy)}."
        if self.scope.miswired:
            yield f"The shares may be wrong: the meter of {self.named(self.scope.miswired)} was miswired."

    # What would help

    @property
    def remedies(self) -> list[Remedy]:
        """The most pressing first."""
        found = [*self._repairs(), *self._on_emission(), *self._on_resonance(), *self._on_evidence()]
        return found[:MOST_REMEDIES]

    def _repairs(self) -> Iterator[Remedy]:
        if self.scope.miswired:
            yield Remedy(f"First check the wiring of the meter of {self.named(self.scope.miswired)}.")

    def _on_emission(self) -> Iterator[Remedy]:
        over = [row for row in self._breaches if row.party]
        if over:
            whose = self.named([row.party for row in over])
            where = (
                f", above all its {order_title(over[0].order)}"
                if over[0].order != THD and not over[1:]
                else ""
            )
            yield self._with_trial(f"Bring the current of {whose} within the limits{where}.", over[0].party)
        if (target := self._target) is None or not target.is_clear:
            return
        party, what, bus = target.first.party, _subject(target.order.order), self.scope.bus
        lead = "" if self._breaches else "If the level is to be lowered: "
        if party in utilities(bus):
            where = " and among the loads that have no meter" if bus.upstream else ""
            yield Remedy(_sentence(f"{lead}look for the main source of {what} in the supply network{where}"))
        elif party == UNMETERED:
            yield Remedy(f"Meter the rest of the bus: the largest part of {what} comes from unmetered load.")
        else:
            text = _sentence(f"{lead}less emission from {self.named([party])} would do most against {what}")
            yield Remedy(text) if over else self._with_trial(text, party)

    def _with_trial(self, text: str, party: str) -> Remedy:
        """what-if needs every party's impedance, which shares from magnitudes do not give."""
        if not self.rankings or self.scope.uses_magnitudes or not self.scope.audience.sees(party):
            return Remedy(text)
        trial = command_on(self.scope, "what-if", "--store", ".", "--scale", f"{party}={TRIAL_FACTOR}")
        return Remedy(
            f"{text} Run in the results' folder, this predicts what half the emission would do:", trial
        )

    def _on_resonance(self) -> Iterator[Remedy]:
        active = self.scope.archive.standing_alerts(self.scope.bus.name, self.scope.period.end)
        seen = (alert for alert in active if not alert.party or self.scope.audience.sees(alert.party))
        if any(alert.kind == "resonance" for alert in seen):
            yield Remedy("Look into the resonance in the list of alerts: it amplifies every emission.")

    @property
    def _target(self) -> Ranking | None:
        """The harmonic at which the bus voltage breaks a limit, or else the largest."""
        broken = (self._ranking(row.order) for row in self._breaches if not row.party and row.order != THD)
        harmonics = (found for found in self.rankings if found.order.order != THD)
        return next(broken, next(harmonics, next(iter(self.rankings), None)))

    def _on_evidence(self) -> Iterator[Remedy]:
        has_a_week = any(line.row.coverage_pct >= 100 * ENOUGH for line in self.limits)
        if not has_a_week and any(verdict_in_words(row) == TOO_LITTLE_DATA for row in self._open):
            yield Remedy("Record a whole week without gaps: no limit can be passed on less.")
        if not self.rankings:
            yield Remedy(
                "To get shares, record each harmonic's voltage and current, best with their angles and "
                "every few seconds, on the incomer and on each customer's feeder."
            )
            return
        lead = self._target or self.rankings[0]
        if lead.patchy:
            yield Remedy(f"Restore the readings of {self.named(lead.patchy)}.")
        if lead.first.status == "assumed" and self.scope.uses_pairs:
            yield Remedy("Record more load steps, which measure what is now assumed.")
        if better := better_meter(self.scope.bus, self.scope.bases):
            yield Remedy(_sentence(better))
        if lead.rivals:
            yield Remedy(
                f"To tell whether {self.causes(lead)} causes more of {_subject(lead.order.order)}, narrow "
                "the intervals with readings every few seconds, more load steps or better meters."
            )


def _subject(order: str) -> str:
    return "the voltage distortion" if order == THD else f"the {order_title(order)}"


def _sentence(words: str) -> str:
    """`words` must not begin with a name."""
    return f"{words[0].upper()}{words[1:]}."


def _doubt(row: Compliance) -> str:
    if IN_DOUBT in row.note:
        return " The standard can be read in another way, with another verdict."
    return " That limit has not been checked against the standard's text." * (row.table_status == "unchecked")


def _measured(row: Compliance) -> str:
    whose = f"The {row.quantity} of {row.party}" if row.party else "The bus voltage"
    return f"{whose}, under {standard_title(row)}: {order_label(row)} is {against_limit(row)}.{_doubt(row)}"

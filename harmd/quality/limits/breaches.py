"""The rows that matter most, and the `limit_breach` alert: one for the bus voltage, one for each customer."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from harmd.core.results import THD, Alert, Compliance
from harmd.core.wording import TOO_LITTLE_DATA
from harmd.quality.limits.assessment import IN_DOUBT, PART_WEEK
from harmd.quality.limits.standard import titled

KIND = "limit_breach"
NO_VERDICT = "no verdict"
CLEARS_BELOW = 0.95  # of the limit, so that a value that hovers on it raises one alert
_SEVERITY = {"pass": 0, "insufficient": 1, "fail": 2}
_STATISTICS = {"p95": "95th percentile", "p99": "99th percentile", "daily_p99": "worst daily 99th percentile"}
# A row does not say whether its standard refers voltages to the fundamental or to the nominal voltage.
_PERCENT_OF = {"voltage": "the voltage", "current": "the demand current", "emission": "the nominal voltage"}


class Contributor(NamedTuple):
    """A party's mean share, and the means of its interval's ends."""

    party: str
    share_pct: float
    low_pct: float
    high_pct: float
    measured: bool


def _used(row: Compliance) -> float:
    return (row.value or 0) / row.limit if row.limit else 0


def subject(row: Compliance) -> tuple[str, ...]:
    """What is judged, whatever the week, phase and order."""
    return row.party, row.standard, row.quantity, row.statistic


def worst(rows: Iterable[Compliance]) -> Compliance:
    """A failure that is in doubt is the worst only if there is no other."""

    def badness(row: Compliance) -> tuple[float, ...]:
        is_sure = row.verdict == "fail" and IN_DOUBT not in row.note
        return _SEVERITY[row.verdict], is_sure, _used(row), row.value or 0

    return max(rows, key=badness)


def worst_of_each(rows: Iterable[Compliance]) -> list[Compliance]:
    """One row for each party, standard, quantity and statistic."""
    groups: dict[tuple[object, ...], list[Compliance]] = {}
    for row in rows:
        groups.setdefault((row.time, *subject(row)), []).append(row)
    return [worst(group) for group in groups.values()]


def statistic_title(row: Compliance) -> str:
    title = _STATISTICS[row.statistic.removeprefix(PART_WEEK).removeprefix("weekly_")]
    return f"weekly {title}" if row.statistic.startswith("weekly_") else title


def standard_title(row: Compliance) -> str:
    return titled(row.standard, row.edition)


def verdict_title(row: Compliance) -> str:
    """The verdict for a reader. Where more data would not decide it, the row's note says what is lacking."""
    if row.verdict != "insufficient":
        return row.verdict
    return TOO_LITTLE_DATA if row.note.rpartition("; ")[2].startswith(TOO_LITTLE_DATA) else NO_VERDICT


def order_label(row: Compliance) -> str:
    return f"order {row.order}" if row.order != THD else "TDD" if row.quantity == "current" else "THD"


def value_and_limit(row: Compliance) -> tuple[str, str]:
    """To three figures, or as many more as it takes to tell them apart."""
    pairs = [(f"{row.value:.{figures}g}", f"{row.limit:.{figures}g}") for figures in range(3, 7)]
    return next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])


def against_limit(row: Compliance) -> str:
    """Such as "7 % of the voltage, against a limit of 6 %"."""
    value, limit = value_and_limit(row)
    return f"{value} % of {_PERCENT_OF[row.quantity]}, against a limit of {limit} %"


def review(
    rows: Sequence[Compliance],
    standing: Sequence[Alert],
    time: float,
    contributors: Callable[[Compliance], list[Contributor]],
) -> list[Alert]:
    """The alerts that one assessment raises or clears. Having no data clears none."""
    alerts, raised = [], {alert.party: alert for alert in standing if alert.kind == KIND}
    for party in dict.fromkeys([*(row.party for row in rows), *raised]):
        own = [row for row in rows if row.party == party]
        failed = [row for row in own if row.verdict == "fail"]
        if failed and party not in raised:
            row = worst(failed)
            message = _message(row, failed, contributors(row))
            alerts.append(
                Alert(time, row.bus, party, KIND, row.order, "raised", message, None, row.value, "%")
            )
        elif not failed and (alert := raised.get(party)) and (why := _why_cleared(alert, own)):
            message = f"{why}: {alert.message}"
            alerts.append(alert._replace(time=max(time, alert.time + 1), state="cleared", message=message))
    return alerts


def _why_cleared(alert: Alert, own: Sequence[Compliance]) -> str:
    judged = [row for row in own if row.value is not None and row.limit]
    same = [row for row in judged if row.order == alert.order]
    if not own or (not same and any(row.verdict == "pass" for row in own)):
        return "it is no longer assessed"
    has_passed = any(row.verdict == "pass" for row in same)
    return "back within the limits" if has_passed and max(map(_used, same)) <= CLEARS_BELOW else ""


def _message(row: Compliance, failed: Sequence[Compliance], shares: Sequence[Contributor]) -> str:
    whose = f"{row.party}'s {row.quantity}" if row.party else "the bus voltage"
    mark = " (unchecked table)" if row.table_status == "unchecked" else ""
    more = len({other.order for other in failed}) - 1
    return (
        f"{whose} breaches {standard_title(row)}{mark}: the {statistic_title(row)} of {order_label(row)} on "
        f"{row.phase} is {against_limit(row)}"
        + (f" ({row.note})" if row.note else "")
        + (f". Other orders that fail: {more}" if more else "")
        + f". {_largest_contributor(shares)}"
    )


def _largest_contributor(shares: Sequence[Contributor]) -> str:
    if not shares:
        return "The largest contributor is not known, as this order has no shares."
    first, *rest = sorted(shares, key=lambda each: -each.share_pct)
    return (
        f"The largest contributor to the bus voltage there is {first.party}, with a share of "
        f"{first.share_pct:.0f} % (between {first.low_pct:.0f} and {first.high_pct:.0f} %)"
        + ("" if first.measured else ", on assumed impedances")
        + "".join(f"; {other.party} may be as large" for other in rest if other.high_pct > first.low_pct)
        + "."
    )

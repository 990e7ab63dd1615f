"""A customer is neither passed nor failed on a meter that is known to be wired or scaled wrongly."""

from collections.abc import Mapping

from harmd.engine.results import Compliance
from harmd.wording import duration

HARMLESS = 0.01  # of the period: the tail that the strictest weekly percentile leaves out


def allowing_for(row: Compliance, miswired_s: Mapping[str, float]) -> Compliance:
    """`miswired_s` is how long each party's meter had a wiring alert, within the row's period."""
    if row.party not in miswired_s or row.value is None:
        return row
    seconds = miswired_s[row.party]
    note = "; ".join(filter(None, (row.note, f"its meter had a wiring fault for {duration(seconds)}")))
    is_harmless = seconds <= HARMLESS * (row.time - row.start)
    return row._replace(verdict=row.verdict if is_harmless else "insufficient", note=note)

"""The findings in brief. Names go in as Text, so that none is read as markup."""

from collections import Counter
from collections.abc import Iterable

from rich.table import Table
from rich.text import Text

from harmd.report.switchings.rows import Findings, ImpedanceRow
from harmd.wording import digits

HIGHEST_ORDER_SHOWN = 13
MOST_REASONS_SHOWN = 5


def summary(found: Findings) -> list[Text | Table]:
    study = found.study
    printout: list[Text | Table] = [
        Text(f'Meter "{study.meter}", {study.wiring}, {study.nominal_hz:g} Hz', style="bold"),
        Text(found.overview),
    ]
    refused = Counter(row.reason for row in found.switchings if not row.measures)
    printout += [Text(f"Refused ({n:,}): {reason}.") for reason, n in refused.most_common(MOST_REASONS_SHOWN)]
    shown = [row for row in found.orders if not row.reason and row.order <= HIGHEST_ORDER_SHOWN]
    shown += [row for row in found.matrix if not row.reason and row.order == 1]
    if shown:
        printout.append(_table(shown))
    if found.spectrum:
        known = [row.frequency_hz for row in found.spectrum if not row.reason]
        band = f"{len(set(known)):,} frequencies from {min(known):g} to {max(known):g} Hz" if known else ""
        band = f"only {known[0]:g} Hz" if len(set(known)) == 1 else band
        printout.append(Text(f"The transients give {band or 'nothing above the noise'}."))
    return [*printout, *map(Text, found.caveats), Text()]


def _table(rows: Iterable[ImpedanceRow]) -> Table:
    table = Table("Side", "Component")
    for heading in ("Order", "R ohm", "X ohm", "95 % error", "Switchings"):
        table.add_column(heading, justify="right")
    for row in rows:
        figures = digits(row.r_ohm), digits(row.x_ohm), digits(row.z_err_ohm, 2)
        table.add_row(row.side, row.component, f"{row.order:g}", *figures, str(row.switchings))
    return table

"""Made-up buses that differ in every column of the table of buses."""

import math

from harmd.config import Settings
from harmd.core.results import Alert, Compliance, Results, Window
from harmd.store.provenance import record_settings
from tests.web.rows import AWKWARD, NOON, bus, row

# By bus: the 5th's weekly value against a limit of 3 %, its newest level, the customer's share, the THD of
# the last day after a day of 2 %, and the number of alerts.
FIGURES = {
    "bus 10": (3.6, 1.2, 55, 2.1, 1),
    "bus 9": (1.5, 2.8, 90, 1.0, 0),
    AWKWARD: (2.7, 1.9, 70, 3.0, 2),
}
BUSES = [bus(name, (AWKWARD if name == AWKWARD else "stadium", "works")) for name in (*FIGURES, "new")]


def fill(store, end=NOON):
    """The bus "new" has no results."""
    record_settings(store, Settings(bus=BUSES))
    for each, figures in zip(BUSES, FIGURES.values(), strict=False):
        store.write(two_days(each, end, *figures))


def two_days(each, end, weekly, level, share, thd, alerts):
    name, customer, results = each.name, each.parties[1].name, Results()
    for ago in reversed(range(288)):
        daily = 1 + 0.2 * math.sin(2 * math.pi * ago / 144)
        results.windows.append(
            Window(end - 600 * ago, name, 100.0, 0.0, daily * (thd if ago < 144 else 2), "")
        )
    results.contributions = [
        row(party, part, bus=name, time=end, level=level)
        for party, part in ((customer, share), ("utility", 100 - share))
    ]
    voltage = Compliance(
        end, name, "", "IEEE 519", "voltage", "L2", "5", "weekly_p95", weekly, 3.0,
        "fail" if weekly > 3 else "pass", end - 604800, 100.0, "sourced", "",
    )  # fmt: skip
    current = voltage._replace(party=customer, quantity="current", value=40.0, verdict="fail")
    results.compliance = [
        voltage,
        voltage._replace(statistic="daily_p99", limit=4.5, verdict="pass"),
        current,
    ]
    kinds = ("contribution_shift", "wiring")[:alerts]
    results.alerts = [Alert(end, name, customer, kind, "", "raised", "=1+1") for kind in kinds]
    return results

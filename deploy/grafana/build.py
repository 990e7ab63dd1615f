"""harmd's dashboards. After a change, write their JSON with `python -m deploy.grafana.build`.

To add a panel, put a call of `lines`, `bars` or `table` in a dashboard's list, whose order is the layout.
Match a variable with `chosen("bus")`: in the form `'$bus'`, a name with a quote would end the string. Then
run `pytest tests/deploy`.
"""

import json
from pathlib import Path
from typing import Any

from deploy.grafana.panels import (
    COLOURS,
    DASHED,
    Json,
    alert_marks,
    band,
    bars,
    chosen,
    colour,
    dashboard,
    fixed_variable,
    in_numeric_order,
    latest,
    lines,
    over_time,
    override,
    rows_where,
    sorted_by,
    table,
    variable,
)

FOLDER = Path(__file__).with_name("dashboards")

BUS = chosen("bus")
ORDER = chosen("bus", "order")
PHASE = chosen("bus", "order", "phase")
PARTIES = chosen("bus", "order", "phase", "party")
CIRCUIT = chosen("bus", "party", "component")
ALL = """"phase" = 'all'"""
INSTANCE = chosen("instance")
MEASURED, ASSUMED = """ AND "status" = 'measured'""", """ AND "status" = 'assumed'"""
SHARE = '"share_pct", "share_low_pct", "share_high_pct", "status", "basis"'
COLOUR_KEY = "Blue is measured, and orange is assumed."
DASH_KEY = "A dashed line is assumed."
NO_IMPEDANCE = "It is empty where the meters give magnitudes alone: their shares need no impedance."
MARKS = [alert_marks("raised"), alert_marks("cleared")]
ORDERS = variable("order", "contribution_live", within="bus", default="thd")
# InfluxDB 3 Core reads at most 432 files for a query, and writes one for each ten minutes that have a point.
# So two days always fit, and a longer time does while alerts are few.
SAFE_SPAN = "2d"
ALERT_AGE = fixed_variable("alert_age", ["400d", "30d", SAFE_SPAN], "Alerts of the last")


def by_party(title: str, about: str, field: str, unit: str) -> Json:
    """A field of `contribution` over time."""
    queries = {
        legend: over_time(f'mean("{field}")', "contribution", PARTIES + status, '"party"')
        for legend, status in (("$tag_party", MEASURED), ("$tag_party (assumed)", ASSUMED))
    }
    return lines(title, f"{about} {DASH_KEY}", queries, unit, styles=[override("byFrameRefID", "B", DASHED)])


def index(title: str, about: str, field: str, unit: str, phase: str = chosen("phase")) -> Json:
    """A field of `indices` over time, for each party's meter."""
    query = over_time(f'mean("{field}")', "indices", f"{chosen('bus', 'party')} AND {phase}", '"party"')
    return lines(
        title, f"{about} From the orders that each meter gives.", {"$tag_party": query}, unit, width=8
    )


def active_alerts(width: int) -> Json:
    return table(
        "Active alerts",
        "Raised in the last $alert_age and not yet cleared, whatever the time range.",
        f'SELECT "state", "message" FROM "alert" WHERE {BUS} AND time > now() - ${{alert_age:regex}} '
        'GROUP BY "bus", "party", "kind", "order" ORDER BY time DESC LIMIT 1',
        steps=[rows_where("state", "raised")],
        width=width,
    )


def limits(title: str, **layout: Any) -> Json:
    return table(
        title,
        "The last seven days, at the worst phase and order, in percent. No source was found for a table "
        "that is unchecked. Polled values are not class A measurements.",
        latest(
            '"edition", "verdict", "value", "limit", "order", "phase", "coverage_pct", "table_status", '
            '"note"',
            "compliance",
            BUS,
            '"bus", "party", "standard", "quantity", "statistic"',
        ),
        width=24,
        **layout,
    )


def one_bus() -> Json:
    variables = [
        variable("bus", "window"),
        ORDERS,
        fixed_variable("phase", ["all", "L1", "L2", "L3"]),
        variable("party", "contribution_live", within="bus", many=True),
        fixed_variable("component", ["positive", "negative", "zero", "alpha", "L1"]),
        ALERT_AGE,
    ]
    panels = [
        bars(
            "Who causes order $order now",
            f"The rolling window, all phases. A negative share lowers the distortion. {COLOUR_KEY}",
            latest('"share_pct", "status"', "contribution_live", ORDER, '"party"'),
            "percent",
            against="party",
            width=9,
            now=True,
        ),
        table(
            "Shares now, with their 95 % intervals",
            "The rolling window, all phases. level_pct is the bus voltage at this order, in percent of "
            "the fundamental, and share_pct is in percent of that level. A share whose "
            "basis is magnitudes comes from how the voltage follows the current, so its interval is wider. "
            "With no incomer metered, utility means the upstream network, neighbours included.",
            latest(f'{SHARE}, "level_pct"', "contribution_live", ORDER, '"party"'),
            width=15,
            now=True,
        ),
        active_alerts(width=24),
        limits("Limits"),
        by_party(
            "Shares of order $order",
            "In percent of the bus voltage at that order. They sum to 100 %, and may be negative.",
            "share_pct",
            "percent",
        ),
        lines(
            "Bus voltage at order $order, % of the fundamental",
            "In percent of the fundamental.",
            {"highest window": over_time('max("level_pct")', "contribution", PHASE)},
            "percent",
        ),
        lines(
            "$party: share of order $order",
            f"The band is the 95 % interval. Over long ranges, the means of the windows' limits. {DASH_KEY}",
            {
                "measured": over_time('mean("share_pct")', "contribution", PARTIES + MEASURED),
                "assumed": over_time('mean("share_pct")', "contribution", PARTIES + ASSUMED),
                "high": over_time('mean("share_high_pct")', "contribution", PARTIES),
                "low": over_time('mean("share_low_pct")', "contribution", PARTIES),
            },
            "percent",
            styles=[
                *band("high", "low"),
                override("byName", "measured", colour(COLOURS["measured"])),
                override("byName", "assumed", colour(COLOURS["assumed"]) | DASHED),
            ],
            each="party",
        ),
        by_party("Voltage caused", "The rms that each party alone would cause.", "voltage_v", "volt"),
        by_party("Current driven", "The rms that each party drives into the others.", "current_a", "amp"),
        bars(
            "$party: share by order",
            f"The latest ten-minute window. {COLOUR_KEY}",
            latest(
                '"share_pct", "status"',
                "contribution",
                chosen("bus", "phase", "party") + """ AND "order" != 'thd'""",
                '"order"',
            ),
            "percent",
            against="order",
            each="party",
            now=True,
        ),
        bars(
            "$party: impedance by order",
            f"Its magnitude, for the chosen component. A peak is a resonance. {COLOUR_KEY} {NO_IMPEDANCE}",
            latest(
                'sqrt("r_ohm" * "r_ohm" + "x_ohm" * "x_ohm") AS "z_ohm", "status"',
                "thevenin",
                CIRCUIT,
                '"order"',
            ),
            "ohm",
            against="order",
            each="party",
            now=True,
        ),
        table(
            "Thevenin circuits",
            f"The truth is within z_err_ohm of r_ohm + j x_ohm, with 95 % confidence. {NO_IMPEDANCE}",
            latest(
                '"r_ohm", "x_ohm", "z_err_ohm", "e_v", "status", "pairs"',
                "thevenin",
                CIRCUIT,
                '"party", "order"',
            ),
            steps=[*in_numeric_order(), sorted_by("party")],
            styles=[override("byName", "pairs", {"displayName": "load steps"})],
            now=True,
        ),
        table(
            "Load steps",
            f"The latest 500. Each measures a party whose load stayed steady. {NO_IMPEDANCE}",
            'SELECT "moved", "used_for", "step_a", "accepted", "reason" FROM "pair" '
            f"WHERE {BUS} AND $timeFilter ORDER BY time DESC LIMIT 500",
        ),
        table(
            "Alert history",
            "The latest 500.",
            'SELECT "state", "kind", "party", "order", "message" FROM "alert" '
            f"WHERE {BUS} AND $timeFilter ORDER BY time DESC LIMIT 500",
        ),
        index(
            "Current THD", "In percent of the fundamental. It rises at light load.", "thd_i_pct", "percent"
        ),
        index(
            "K-factor",
            "How much the current heats a transformer's windings; 1 for a sine.",
            "k_factor",
            "none",
        ),
        index("True power factor", "Active over apparent power, after IEEE 1459.", "power_factor", "none"),
        index("Displacement factor", "The power factor of the fundamental.", "displacement_factor", "none"),
        index("Voltage unbalance", "Negative over positive sequence.", "unbalance_iec_pct", "percent", ALL),
        index("Neutral current", "The rms of the phases' sum.", "neutral_a", "amp", ALL),
        lines(
            "Coverage",
            "How much of each window lies behind its shares.",
            {"lowest window": over_time('min("coverage_pct")', "window", BUS)},
            "percent",
        ),
    ]
    return dashboard("harmd-bus", "harmd: one bus", variables, panels, MARKS, span="6h")


def many_buses() -> Json:
    address = "/d/harmd-bus?var-bus=${__value.raw:percentencode}&${order:queryparam}&${__url_time_range}"
    link = [override("byName", "bus", {"links": [{"title": "Open this bus", "url": address}]})]
    panels = [
        table(
            "Buses",
            "Each bus's latest window in the time range. An old time means that it has stopped reporting.",
            latest('"thd_pct", "coverage_pct", "note"', "window", BUS, '"bus"'),
            styles=link,
        ),
        active_alerts(width=12),
        table(
            "Who causes order $order now",
            "The rolling window, all phases. A negative share lowers the distortion.",
            latest(f'"level_pct", {SHARE}', "contribution_live", ORDER, '"bus", "party"'),
            styles=link,
            width=24,
            now=True,
        ),
        limits("Limits breached", steps=[rows_where("verdict", "fail")]),
        lines(
            "Voltage THD, % of the fundamental",
            "The highest ten-minute window at each point.",
            {"$tag_bus": over_time('max("thd_pct")', "window", BUS, '"bus"')},
            "percent",
        ),
        lines(
            "Coverage",
            "How much of each window lies behind its shares.",
            {"$tag_bus": over_time('min("coverage_pct")', "window", BUS, '"bus"')},
            "percent",
        ),
    ]
    variables = [variable("bus", "window", many=True), ORDERS, ALERT_AGE]
    return dashboard("harmd-buses", "harmd: all buses", variables, panels, MARKS, span=SAFE_SPAN)


def health() -> Json:
    def of_daemon(title: str, about: str, value: str, unit: str) -> Json:
        query = over_time(value, "daemon", INSTANCE, '"instance"')
        return lines(title, about, {"$tag_instance": query}, unit, step="1m", width=8)

    def of_meters(title: str, about: str, value: str, unit: str) -> Json:
        query = over_time(value, "meter", INSTANCE, '"instance", "meter"')
        return lines(title, about, {"$tag_meter ($tag_instance)": query}, unit, step="1m", width=8)

    def rate(field: str, per: str) -> str:
        return f'non_negative_derivative(last("{field}"), {per})'

    panels = [
        table(
            "Processes",
            "The latest report of each. An old time means that it has stopped, or cannot reach InfluxDB.",
            latest('"status", "message", "uptime_s", "outbox_set_aside"', "daemon", INSTANCE, '"instance"'),
            width=24,
        ),
        of_meters("Age of the last reading", "Since the start, if there was none.", 'max("age_s")', "s"),
        of_meters("Readings received", "A minute.", rate("readings", "1m"), "short"),
        of_meters("Readings dropped", "A minute. The log says why.", rate("dropped", "1m"), "short"),
        of_daemon("Problems", "Those that /healthz lists.", 'max("problems")', "short"),
        of_daemon(
            "Points waiting", "Points that InfluxDB has yet to confirm.", 'max("outbox_pending")', "short"
        ),
        of_daemon(
            "Task restarts",
            "Of the readers, the analysis and the outputs, since the start.",
            'max("restarts")',
            "short",
        ),
        of_daemon("Uptime", "A fall is a restart.", 'last("uptime_s")', "s"),
        of_daemon("Memory", "Resident.", 'max("memory_mb")', "decmbytes"),
        of_daemon("CPU", "Of one core.", rate("cpu_s", "1s"), "percentunit"),
    ]
    return dashboard(
        "harmd-health", "harmd: health", [variable("instance", "daemon", many=True)], panels, span=SAFE_SPAN
    )


def files() -> dict[Path, str]:
    boards = (one_bus(), many_buses(), health())
    return {FOLDER / f"{board['uid']}.json": json.dumps(board, indent=2) + "\n" for board in boards}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)

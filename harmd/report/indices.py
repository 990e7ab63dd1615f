"""The section on each meter's indices: the newest window's on the page, and the period's in the report."""

from typing import NamedTuple

from harmd.core.results import ALL_PHASES
from harmd.core.wording import NO_NUMBER, digits
from harmd.report.archive import Extent
from harmd.report.period import Period
from harmd.report.sections import ReportSection, Scope, Variables


class IndexLine(NamedTuple):
    title: str
    scale: float = 1
    decimals: int | None = None  # None is three significant figures


GROUPS = {
    "Distortion": {
        "thd_v_pct": IndexLine("Voltage THD, %", decimals=2),
        "thd_i_pct": IndexLine("Current THD, %", decimals=1),
        "tdd_pct": IndexLine("TDD, %", decimals=1),
        "ih_a": IndexLine("Harmonic current, A"),
        "k_factor": IndexLine("K-factor", decimals=2),
    },
    "Power, after IEEE 1459": {
        "p_w": IndexLine("Active P, kW", 1e-3),
        "ph_w": IndexLine("Harmonic active PH, kW", 1e-3),
        "q1_var": IndexLine("Reactive Q1, kvar", 1e-3),
        "s_va": IndexLine("Apparent S, kVA", 1e-3),
        "sn_va": IndexLine("Non-fundamental SN, kVA", 1e-3),
        "su1_va": IndexLine("Unbalanced SU1, kVA", 1e-3),
        "power_factor": IndexLine("True power factor", decimals=3),
        "displacement_factor": IndexLine("Displacement factor", decimals=3),
    },
    "Unbalance": {
        "unbalance_iec_pct": IndexLine("Voltage, IEC, %", decimals=2),
        "unbalance_nema_pct": IndexLine("Voltage, NEMA, %", decimals=2),
        "unbalance_ieee_pct": IndexLine("Voltage, IEEE, %", decimals=2),
        "unbalance_cigre_pct": IndexLine("Voltage, CIGRE, %", decimals=2),
        "unbalance_i_pct": IndexLine("Current, IEC, %", decimals=1),
        "neutral_a": IndexLine("Neutral current, A"),
    },
    "Transformer, % of its nameplate": {
        "transformer_capability_pct": IndexLine("Capability", decimals=1),
        "transformer_load_pct": IndexLine("Load, with harmonic heating", decimals=1),
    },
    "Capacitor if switched in, % of its rating": {
        "capacitor_voltage_pct": IndexLine("Rms voltage", decimals=1),
        "capacitor_peak_pct": IndexLine("Peak voltage, at most", decimals=1),
        "capacitor_current_pct": IndexLine("Rms current", decimals=1),
        "capacitor_kvar_pct": IndexLine("Reactive power", decimals=1),
    },
    "Measured": {
        "harmonics": IndexLine("Harmonics", decimals=0),
        "highest_order": IndexLine("Highest order", decimals=0),
    },
}


def _gather(scope: Scope, period: Period) -> Variables | None:
    """A meter has one column for all phases, unless some were not measured. A customer sees only its own."""
    columns = [column for lines in GROUPS.values() for column in lines]
    found = scope.archive.index_extents(scope.bus.name, period, columns)
    meters = []
    for name in (party.name for party in scope.bus.parties if scope.audience.customer in (None, party.name)):
        phases = {phase: extents for (party, phase), extents in found.items() if party == name}
        if len(phases.get(ALL_PHASES, ())) > len(GROUPS["Measured"]):
            meters.append((name, phases[ALL_PHASES]))
        else:
            meters += [(f"{name} {phase}", each) for phase, each in phases.items() if phase != ALL_PHASES]
    groups = {
        title: [
            (line.title, [_cell(line, extents.get(column)) for _, extents in meters])
            for column, line in lines.items()
            if any(column in extents for _, extents in meters)
        ]
        for title, lines in GROUPS.items()
    }
    return {"meters": [name for name, _ in meters], "groups": groups, "period": period} if meters else None


def _cell(line: IndexLine, extent: Extent | None) -> tuple[str, str]:
    """The mean, and the range if there is one."""
    if extent is None:
        return NO_NUMBER, ""
    scaled = (value * line.scale for value in extent)
    mean, low, high = (digits(v) if line.decimals is None else f"{v:z,.{line.decimals}f}" for v in scaled)
    return mean, "" if low == high else f"{low} to {high}"


def _newest(scope: Scope) -> Variables | None:
    window = scope.archive.latest_window(scope.bus.name)
    return None if window is None else _gather(scope, Period.of_window(window.time))


OVER_PERIOD: ReportSection[Scope] = ReportSection(
    "indices", "Indices", lambda scope: _gather(scope, scope.period), discreet=True
)
NEWEST = ReportSection("indices", "Indices", _newest)

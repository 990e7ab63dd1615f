"""The settings behind a report's figures, in words for a reader who has never seen site.toml."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from harmd.report.archive import Provenance
from harmd.report.audience import Audience
from harmd.report.period import Period

# Each key's name, and its unit.
NAMES: dict[str, tuple[str, str]] = {
    "nominal_kv": ("nominal voltage", " kV"),
    "frequency_hz": ("frequency", " Hz"),
    "fault_level_mva": ("fault level", " MVA"),
    "supply_capacity_mva": ("supply capacity", " MVA"),
    "capacitor_kvar": ("capacitor bank", " kvar"),
    "capacitor_tuned_order": ("bank's tuned order", ""),
    "capacitor_kv": ("capacitors' rated voltage", " kV"),
    "transformer_kva": ("transformer rating", " kVA"),
    "transformer_eddy_pu": ("transformer's eddy loss", " per unit"),
    "demand_a": ("maximum demand current", " A"),
    "agreed_power_mva": ("agreed power", " MVA"),
    "magnitude_pct": ("error of magnitude", " %"),
    "angle_deg": ("error of angle", "°"),
    "ct_ratio": ("CT ratio", ""),
    "vt_ratio": ("VT ratio", ""),
    "reversed_cts": ("reversed CTs", ""),
    "missing_ct": ("phase without a CT", ""),
    "line_to_line": ("line-to-line voltages", ""),
    "time_zone": ("time zone", ""),
    "clock_offset_s": ("clock's offset", " s"),
    "angle_reference": ("reference of the angles", ""),
    "angle_convention": ("convention of the angles", ""),
    "angle_positive": ("sense of a positive angle", ""),
    "q_positive": ("sense of a positive Q", ""),
    "map": ("fingerprint of the meter's map", ""),
    "lateness_s": ("wait for a slow meter", " s"),
    "dip_pct": ("dip threshold", " % of nominal"),
    "swell_pct": ("swell threshold", " % of nominal"),
    "idle_level_pct": ("least level that gets shares", " % of nominal"),
    "most_orders": ("most orders that get shares", ""),
    "shift_pct": ("least shift in emission", " % beyond the usual range"),
    "shift_hold_s": ("time that a shift must last", " s"),
    "shift_level_pct": ("least effect of a shift", " % of nominal"),
    "impedance_pct": ("least change of impedance", " %"),
    "resonance_gain": ("least gain of a resonance", " times"),
    "resonance_level_pct": ("least level at a resonance", " % of nominal"),
    "silent_s": ("time until a meter is silent", " s"),
    "stale_s": ("time until an impedance is stale", " s"),
    "settle_s": ("time until a change is normal", " s"),
}
_KEY = re.compile(rf'(no )?(?<![\w"])({"|".join(key for key in NAMES if "_" in key)})(?![\w"])')


def without_keys(message: str) -> str:
    """A stored note or alert, with each setting that it speaks of by its name."""
    return _KEY.sub(lambda key: (key[1] or "the ") + NAMES[key[2]][0], message)


class SettingsUsed(NamedTuple):
    """A version and its settings, as lines for a table. After the first, only what changed is listed."""

    period: Period
    windows: int
    version: str | None
    restated: float | None
    lines: dict[str, str]


def settings_used(records: Sequence[Provenance], audience: Audience) -> list[SettingsUsed]:
    found: list[SettingsUsed] = []
    before: dict[str, str] = {}
    for record in records:
        lines = dict(_lines(record.settings, audience)) if record.settings else {}
        changed = {subject: text for subject, text in lines.items() if before.get(subject) != text}
        gone = dict.fromkeys((subject for subject in before if subject not in lines), "removed")
        restated = record.settings.get("restated")
        found.append(SettingsUsed(record.period, record.windows, record.version, restated, changed | gone))
        before = lines
    return found


def _lines(settings: dict[str, Any], audience: Audience) -> Iterator[tuple[str, str]]:
    yield "Bus", _listed(settings["bus"], skip=("name", "parties"))
    for party in settings["bus"]["parties"]:
        if audience.sees(party["name"]):
            yield f"Party {party['name']}", _listed(party | settings["meters"][party["meter"]], ("name",))
    yield "Analysis", _listed(settings["engine"])
    yield "Alerts", _listed(settings["alerts"])
    yield "Time zone", settings["time_zone"]


def _listed(table: dict[str, Any], skip: Sequence[str] = ()) -> str:
    return "; ".join(
        _listed(value) if isinstance(value, dict) else _setting(key, value)
        for key, value in table.items()
        if key not in skip
    )


def _setting(key: str, value: object) -> str:
    name, unit = NAMES.get(key, (key.replace("_", " "), ""))
    if isinstance(value, list):
        return f"{name}: {', '.join(map(str, value)) or 'none'}"
    if isinstance(value, bool):
        return f"{name}: {'yes' if value else 'no'}"
    return f"{name}: {value:.12g}{unit}" if isinstance(value, float) else f"{name}: {value}{unit}"

"""Which columns of a sheet are read, and as what; and the account of that for the user."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.wording import named_orders
from harmd.sources.files.context import Context, MapEntry, listed
from harmd.sources.files.exports.column_names import (
    LINE_TO_LINE,
    NOT_UNDERSTOOD,
    PERCENTS,
    PHASE_NAMES,
    ROLES,
    UNITS,
    Meaning,
    fold,
    meaning_of,
)
from harmd.sources.files.exports.sheets import TIME_ROLES, Sheet, TimeColumns, find_time_columns

RMS, THD = 0, -1  # in place of an order. They are no readings, but show what a harmonic's number means
KEY_ROLES = ("meter", "phase", "order")
CLOCK_FLAG = "clock flag"  # says that the time was not synchronised, and nothing against the values
_ELSPEC_METER = re.compile(
    r",\s*([^,@]+?)\s*@.*?(?=(\s+(average|avg|min|max)\w*)?(\s*[\[(][^()]*[\])])?\s*$)", re.I
)

_UNIT_NAMES = {
    None: "no unit given",
    "%": "% of the fundamental",
    "%rms": "% of the rms",
    "%nominal": "% of the nominal",
}


class ExportChannel(NamedTuple):
    """A series of values. None stands for what another column of the row says, or for the file's meter."""

    meter: str | None
    quantity: str
    phase: int | None
    order: int | None
    unit: str | None


@dataclass
class Plan:
    """Columns are given by position."""

    time: TimeColumns | None
    roles: dict[int, str] = field(default_factory=dict)  # a key, "flag" or CLOCK_FLAG
    channels: dict[int, ExportChannel] = field(default_factory=dict)
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # by kind

    @property
    def has_harmonics(self) -> bool:
        return any(channel.order not in (RMS, THD) for channel in self.channels.values())


def make_plan(sheet: Sheet, context: Context, matched: set[MapEntry]) -> Plan:
    """Adds the entries of the mapping file that it uses to `matched`. Raises InputError."""
    names = sheet.layout.names
    entries = {at: found for at, name in enumerate(names) if (found := context.mapping.entries_for(name, at))}
    matched.update(entry for found in entries.values() for entry in found)
    mapped = {at: entry.quantity for at, found in entries.items() for entry in found if entry.quantity}
    plan = Plan(find_time_columns(sheet.layout, dict(mapped)))
    meanings: dict[int, tuple[str | None, Meaning]] = {}
    meters, title = _meter_pattern(context), _title(sheet)
    for at, name in enumerate(names):
        role = mapped.get(at) or _role(name, sheet)
        if role in (*KEY_ROLES, "flag", CLOCK_FLAG) and not (plan.time and at in plan.time.every):
            plan.roles[at] = role
        elif role == "ignore":
            plan.left_out["ignored by --map"].append(at)
        elif (name or at in entries) and role not in TIME_ROLES and not (plan.time and at in plan.time.every):
            meter, rest = _without_meter(name, meters)
            meaning = _with_title(meaning_of(rest), title)
            for entry in entries.get(at, ()):
                meter, meaning = entry.meter or meter, _overruled(meaning, entry, f'{sheet.place}: "{name}"')
            meanings[at] = meter, meaning
    _choose(plan, meanings, sheet)
    return plan


def _role(name: str, sheet: Sheet) -> str | None:
    words = " ".join(re.sub(r"[\W_]+", " ", fold(name)).split())
    if len(words) == 1:  # a flag's letter, which is quoted or explained in the remarks, as in "E - event"
        legend = (fold(" ".join(row)).strip() for row in sheet.layout.preamble)
        explained = next((line for line in legend if re.match(rf"{words} ?[-=:] ", line)), "")
        if explained or "'" in name:
            is_of_clock = re.search(r"gps|time|czas|zeit", explained) if explained else words in "gt"
            return CLOCK_FLAG if is_of_clock else "flag"
    return next((role for role in (*KEY_ROLES, "flag") if re.search(ROLES[role], words)), None)


def _meter_pattern(context: Context) -> re.Pattern[str] | None:
    """A name that could be part of a column's meaning, such as A or L1, is not looked for."""
    names = [name for name in context.meters if context.settings and meaning_of(name).unknown]
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"(?<![^\W_])({choices})(?![^\W_])", re.IGNORECASE) if names else None


def _without_meter(name: str, meters: re.Pattern[str] | None) -> tuple[str | None, str]:
    found = _ELSPEC_METER.search(name[:500]) or (meters.search(name) if meters else None)
    return (found[1], f"{name[: found.start()]} {name[found.end() :]}") if found else (None, name)


def _title(sheet: Sheet) -> Meaning:
    """What the sheet's name or the line above its header says of all its columns."""
    lines = [cells[0] for row in sheet.layout.preamble if len(cells := [cell for cell in row if cell]) == 1]
    own = meaning_of(sheet.name)
    if own.left_out in ("minima and maxima", "interharmonics") and not own.mean:
        return Meaning(left_out=own.left_out)
    titles = (own, *map(meaning_of, lines[-1:]))
    return next((t for t in titles if not t.left_out and (t.quantity or t.phase is not None)), Meaning())


def _with_title(meaning: Meaning, title: Meaning) -> Meaning:
    if title.left_out:
        return replace(meaning, left_out=meaning.left_out or title.left_out)
    if meaning.order is None or meaning.left_out or (meaning.quantity and meaning.quantity != title.quantity):
        return meaning
    return replace(
        meaning,
        quantity=meaning.quantity or title.quantity,
        phase=title.phase if meaning.phase is None else meaning.phase,
        unit=meaning.unit or title.unit,
        harmonic=meaning.harmonic or title.harmonic,
    )


def _overruled(meaning: Meaning, entry: MapEntry, place: str) -> Meaning:
    """An entry that says what a column holds brings it back. One that gives only a unit or meter does not."""
    if entry.quantity or entry.order or entry.phase:
        keeps_out = "*" in entry.name and meaning.left_out != NOT_UNDERSTOOD
        meaning = replace(meaning, left_out=meaning.left_out if keeps_out else None, mean=True, unknown=())
    other_quantity = entry.quantity not in (None, meaning.quantity) and meaning.unit not in PERCENTS
    meaning = replace(
        meaning,
        quantity=entry.quantity or meaning.quantity,
        order=entry.order or meaning.order,
        phase=PHASE_NAMES.index(entry.phase) if entry.phase else meaning.phase,
        unit=entry.unit or (None if other_quantity else meaning.unit),
        harmonic=meaning.harmonic or bool(entry.order or entry.quantity),
    )
    if entry.unit and meaning.quantity and not meaning.left_out:
        fits = UNITS[entry.unit][0] if entry.unit in UNITS else ("voltage", "current")
        if not meaning.quantity.endswith(fits):
            raise InputError(
                f"{place} holds {meaning.quantity}, which --map cannot give the unit {entry.unit}."
            )
    return meaning


def _choose(plan: Plan, meanings: dict[int, tuple[str | None, Meaning]], sheet: Sheet) -> None:
    keys = set(plan.roles.values())
    usable = [m for _, m in meanings.values() if not m.left_out and m.order is not None]
    phased = {m.quantity for m in usable if m.phase is not None}
    spectra = {m.quantity for m in usable if m.harmonic or (m.order or 0) > 4}  # U2 L2 alone is no harmonic
    rivals: dict[ExportChannel, list[int]] = defaultdict(list)
    for at, (meter, meaning) in meanings.items():
        order = meaning.order if meaning.harmonic or meaning.quantity in spectra else None
        if meaning.left_out == "distortion" and meaning.unit in (None, "%") and order is None:
            order = THD
        elif order is None and "order" not in keys:
            order = 1 if _is_plain_angle(meaning) else RMS
        phase = meaning.phase
        if phase is None and "phase" not in keys and meaning.quantity not in phased:
            phase = 0
        kind = _why_left_out(meaning, order, phase is not None or "phase" in keys)
        if kind or order in (RMS, THD):
            plan.left_out[kind or ("rms values" if order == RMS else "distortion")].append(at)
        if meaning.quantity and not kind:
            rivals[ExportChannel(meter, meaning.quantity, phase, order, meaning.unit)].append(at)
    for channel, columns in rivals.items():
        ranks = {at: _rank(meanings[at][1]) for at in columns}
        best, *others = sorted(columns, key=ranks.__getitem__)
        is_tied = others and ranks[others[0]] == ranks[best]
        if channel.order in (RMS, THD):
            plan.channels |= {} if is_tied else {best: channel}
            continue
        if is_tied and all(_is_plain_angle(meanings[at][1]) for at in columns):
            plan.left_out["angles that seem to hold the same"] += columns
            continue
        if is_tied:
            first, second = (f'"{sheet.layout.names[at]}" (column {at + 1})' for at in (best, others[0]))
            raise InputError(
                f"{sheet.place}, line {sheet.layout.header_line}: {first} and {second} seem "
                f"to hold the same. "
                'With --map, give each its meter, or give one quantity = "ignore".'
            )
        plan.channels[best] = channel
        plan.left_out["second columns of the same"] += others


def _rank(meaning: Meaning) -> tuple[int, ...]:
    """Among columns that seem to hold the same, the lowest is read."""
    return _is_plain_angle(meaning), not meaning.mean, len(meaning.unknown)


def _is_plain_angle(meaning: Meaning) -> bool:
    """The angle of a voltage or a current, with no order, is that of its fundamental."""
    is_angle = (meaning.quantity or "").endswith("_angle")
    return is_angle and meaning.order is None and not (meaning.harmonic or meaning.unknown)


def _why_left_out(meaning: Meaning, order: int | None, has_phase: bool) -> str | None:
    if meaning.left_out and order != THD:
        return meaning.left_out
    if order in (RMS, THD) and meaning.order != 0:
        is_plain = meaning.quantity in ("voltage", "current") and has_phase
        if order == THD:
            return None if is_plain else "distortion"
        if meaning.harmonic or not meaning.quantity:
            return NOT_UNDERSTOOD
        return None if is_plain and meaning.unit not in PERCENTS else "other quantities"
    if order is not None and not 1 <= order <= HIGHEST_ORDER:
        return f"orders outside 1 to {HIGHEST_ORDER}"
    is_between_lines = (meaning.phase or 0) >= LINE_TO_LINE
    if not meaning.quantity or not has_phase or (is_between_lines and "voltage" not in meaning.quantity):
        return NOT_UNDERSTOOD
    return None


def account(sheet: Sheet, plan: Plan, meters: Iterable[str]) -> str:
    """Several lines that say how the sheet's columns were understood."""
    names = sheet.layout.names
    lines = [f"{sheet.place}: read as meter {listed(list(meters))}"]
    if plan.time:
        lines.append(f"  time: {listed([names[at] for at in plan.time.used])}")
    for role in dict.fromkeys(plan.roles.values()):
        lines.append(f"  {role}: {listed([names[at] for at in plan.roles if plan.roles[at] == role])}")
    groups: dict[tuple[str | None, str, str | None], dict[int, ExportChannel]] = defaultdict(dict)
    for at, channel in plan.channels.items():
        if channel.order not in (RMS, THD):
            groups[channel.meter, channel.quantity, channel.unit][at] = channel
    for (_, quantity, unit), channels in groups.items():
        phases = sorted({c.phase for c in channels.values() if c.phase is not None})
        orders = sorted({c.order for c in channels.values() if c.order is not None})
        what = [f"{quantity.replace('_', ' ')} ({_UNIT_NAMES.get(unit, unit)})"]
        what += [" ".join(PHASE_NAMES[phase] for phase in phases)] if phases else []
        what += [named_orders(orders)] if orders else []
        lines.append(f"  {', '.join(what)}: {listed([names[at] for at in channels], 1)}")
    return "\n".join([*lines, *left_out(sheet, plan)])


def left_out(sheet: Sheet, plan: Plan) -> list[str]:
    """A line for each kind of column."""
    names = {kind: [sheet.layout.names[at][:80] for at in columns] for kind, columns in plan.left_out.items()}
    return [
        f"  left out, {kind}: {listed(own, 5 if kind == NOT_UNDERSTOOD else 1)}"
        for kind, own in names.items()
        if own
    ]

"""Reads the columns that a plan names, and settles whether a time is the start or the end of its period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER
from harmd.sources.contract import LARGEST_VALUE
from harmd.sources.files.context import Context
from harmd.sources.files.exports.column_names import UNITS
from harmd.sources.files.exports.plan import CLOCK_FLAG, KEY_ROLES, ExportChannel, Plan
from harmd.sources.files.exports.sheets import Sheet, TimeColumns, zone_in_header, zone_in_remarks
from harmd.sources.files.input_file import ColumnBlock
from harmd.sources.files.rows import (
    is_flagged,
    key_fault,
    leave_out,
    meter_name,
    order_number,
    phase_index,
    series_ids,
)
from harmd.sources.files.times import StampReader

TICK_S = 1  # stamps this close are of the same moment

_MAGNITUDES = ("voltage", "current")
# What instruments write for "no value": a row of nines, such as -9999 or -999.9, or the least integer.
NO_VALUES = (
    *(-float(f"{'9' * whole}.{'9' * decimals}") for whole in range(3, 10) for decimals in range(5)),
    *(-(2.0**bits) + less for bits in (15, 31) for less in (0, 1)),
)
_NO_VALUE_COUNT = 'Numbers in {} that stand for "no value", taken as blank'


@dataclass
class SheetPiece:
    """Some rows of a sheet. Values are in volts, amperes, watts, vars, degrees or percent."""

    time: Reals
    flagged: Mask
    values: dict[ExportChannel, Reals]
    place: str = ""
    without_unit: dict[str, list[str]] = field(default_factory=dict)  # the harmonics' names, by quantity


def read_table(
    sheet: Sheet, plan: Plan, time: TimeColumns, context: Context, remarked: Sequence[str]
) -> list[SheetPiece]:
    """`remarked` are the times that the file's remarks mention."""

    def survey() -> Iterator[str]:
        for block in sheet.blocks(time.used, []):
            yield from time.words(block).distinct

    zone = zone_in_header(sheet.layout, time)
    if not zone and not context.options.time_zone:
        zone = zone_in_remarks(sheet.layout)
    stamps, names = StampReader(str(sheet.path), context, survey, zone), dict[str, int]()
    blocks = sheet.blocks([*time.used, *plan.roles], plan.channels)
    pieces = [
        piece for block in blocks for piece in _pieces(block, sheet, plan, time, stamps, names, context)
    ]
    stamps.finish()
    if pieces:
        mentioned = stamps.moments(remarked)
        _stamp_at_ends(pieces, time.marks, mentioned, sheet, context)
    _blank_marks(pieces, sheet.place, context)
    without_unit: dict[str, list[str]] = {}
    for at, channel in plan.channels.items():
        if channel.unit is None and (channel.order is None or channel.order > 1):
            without_unit.setdefault(channel.quantity, []).append(sheet.layout.names[at] or f"#{at + 1}")
    for piece in pieces:
        piece.place, piece.without_unit = sheet.place, without_unit
    return pieces


def _pieces(
    block: ColumnBlock,
    sheet: Sheet,
    plan: Plan,
    time: TimeColumns,
    stamps: StampReader,
    names: dict[str, int],
    context: Context,
) -> Iterator[SheetPiece]:
    """One for each meter, phase and order that the rows name. `names` numbers the meters."""
    decoders = {
        "meter": lambda word: names.setdefault(meter_name(word), len(names)) if word else np.nan,
        "phase": phase_index,
        "order": order_number,
    }
    words = {role: block.words[at] for at, role in reversed(plan.roles.items()) if role in KEY_ROLES}
    keys = {role: column.decoded(decoders[role]) for role, column in words.items()}
    series = series_ids(np.zeros(block.lines), *keys.values())
    words["time"] = time.words(block)
    seconds = stamps.seconds(words["time"], block.first_line, lambda: series)
    wrong = {role: np.isnan(column) for role, column in {"time": seconds, **keys}.items()}

    def cause(row: int) -> str:
        return next(key_fault(role, words[role].at(row)) for role, mask in wrong.items() if mask[row])

    keep = ~leave_out(block, np.logical_or.reduce(list(wrong.values())), cause, sheet.place, context.tally)
    if "order" in keys:
        beyond = keep & ((keys["order"] < 1) | (keys["order"] > HIGHEST_ORDER))
        context.tally.count(f"Rows of orders outside 1 to {HIGHEST_ORDER}, left out", int(beyond.sum()))
        keep &= ~beyond
    flagged, unsynchronised = (_flagged(block, plan, role) & keep for role in ("flag", CLOCK_FLAG))
    context.tally.count(f"Rows of {sheet.place} that the instrument flagged", int(flagged.sum()))
    context.tally.count(
        f"Rows of {sheet.place} with an unsynchronised clock, used", int(unsynchronised.sum())
    )
    values = {
        at: _values(block.numbers[at], keep, channel, sheet, context) for at, channel in plan.channels.items()
    }
    for one in np.unique(series[keep]):
        rows = np.flatnonzero(keep & (series == one))
        said = {role: int(column[rows[0]]) for role, column in keys.items()}
        meter = list(names)[said["meter"]] if "meter" in said else None
        channels = {_completed(c, meter, said): values[at][rows] for at, c in plan.channels.items()}
        yield SheetPiece(seconds[rows], flagged[rows], channels)


def _completed(channel: ExportChannel, meter: str | None, said: dict[str, int]) -> ExportChannel:
    """With what the row says in place of what the column's name leaves open."""
    return channel._replace(
        meter=channel.meter or meter,
        phase=said["phase"] if channel.phase is None else channel.phase,
        order=said["order"] if channel.order is None else channel.order,
    )


def _flagged(block: ColumnBlock, plan: Plan, role: str) -> Mask:
    columns = [block.words[at].decoded(is_flagged) > 0 for at, own in plan.roles.items() if own == role]
    flagged: Mask = np.logical_or.reduce([np.zeros(block.lines, bool), *columns])
    return flagged


def _values(numbers: Reals, keep: Mask, channel: ExportChannel, sheet: Sheet, context: Context) -> Reals:
    """A magnitude keeps its sign for now: some instruments show the direction of flow by it."""
    impossible = np.abs(numbers) > LARGEST_VALUE
    if channel.quantity in _MAGNITUDES:
        impossible |= np.isin(numbers, NO_VALUES)
    context.tally.count(_NO_VALUE_COUNT.format(sheet.place), int(impossible.sum()))
    if (channel.order or 1) >= 1:
        blanks = int(np.isnan(numbers[keep]).sum())
        context.tally.count(f"Blank values in {sheet.place}, not measured", blanks)
    return np.where(impossible, np.nan, numbers) * _size(channel)


def _size(channel: ExportChannel) -> float:
    return UNITS.get(channel.unit or "", ("", 1))[1]


def _blank_marks(pieces: list[SheetPiece], place: str, context: Context) -> None:
    """A sheet's only negative number marks "no value" if it is -1, or if several orders have it."""
    found = [
        (piece, c, np.unique(values[values < 0]) / _size(c))
        for piece in pieces
        for c, values in piece.values.items()
        if c.quantity in _MAGNITUDES and (values < 0).any()
    ]
    marks = np.unique(np.concatenate([np.zeros(0), *(own for *_, own in found)]).round(9))
    if len(marks) == 1 and (marks[0] == -1 or len({c.order for _, c, _ in found}) > 1):
        for piece, c, _ in found:
            marked = piece.values[c] < 0
            context.tally.count(_NO_VALUE_COUNT.format(place), int(marked.sum()))
            piece.values[c] = np.where(marked, np.nan, piece.values[c])


def _stamp_at_ends(
    pieces: list[SheetPiece], marks: str | None, mentioned: Reals, sheet: Sheet, context: Context
) -> None:
    """A column that is named the end is one, whatever the user says of plainer ones."""
    times = np.unique(np.concatenate([piece.time for piece in pieces]))
    steps = np.diff(times)
    period_s = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else np.nan
    period_s = round(period_s) if period_s >= 10 else round(period_s, 3)  # stamps jitter by milliseconds
    given, why = context.options.stamps, "as the column's name says"
    if not marks and not given:
        bounds = (times[0], times[-1] + period_s)
        if period_s > TICK_S and all((np.abs(mentioned - bound) < TICK_S).any() for bound in bounds):
            marks, why = "start", "as the recording ends one period after the last"
        else:
            context.tally.note(
                f"{sheet.path}: each time is taken for the end of its period. If it is the "
                f"start, give --stamps start."
            )
    if marks != "end" and (given or marks) == "start":
        if np.isnan(period_s):
            raise InputError(
                f"{sheet.place}: one start time does not show when its period ends. Give --stamps end."
            )
        for piece in pieces:
            piece.time = np.round((piece.time + period_s) * 1e6) / 1e6
        context.tally.note(
            f"{sheet.path}: each time is the start of its period, {'by --stamps' if given else why}, "
            f"so {period_s:g} s is added.{'' if given else ' --stamps end overrules that.'}"
        )

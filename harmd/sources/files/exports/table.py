"""Reads the columns that a plan names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Mask, Reals
from harmd.engine.frames import HIGHEST_ORDER
from harmd.errors import InputError
from harmd.sources.files import keys as key
from harmd.sources.files.context import Context
from harmd.sources.files.csv_blocks import Block
from harmd.sources.files.exports.meaning import UNITS
from harmd.sources.files.exports.plan import CLOCK_FLAG, KEY_ROLES, Channel, Plan
from harmd.sources.files.exports.sheets import Sheet
from harmd.sources.files.exports.time_columns import TimeColumns, zone_in_header, zone_in_remarks
from harmd.sources.files.timeline import Timeline
from harmd.sources.values import LARGEST_VALUE

TICK_S = 1  # stamps this close are of the same moment


@dataclass
class Piece:
    """Some rows of a sheet. Values are in volts, amperes, watts, vars, degrees or percent."""

    time: Reals
    flagged: Mask
    values: dict[Channel, Reals]


def read_table(
    sheet: Sheet, plan: Plan, time: TimeColumns, context: Context, remarked: Sequence[str]
) -> list[Piece]:
    """`remarked` are the times that the file's remarks mention."""

    def survey() -> Iterator[str]:
        for block in sheet.blocks(time.used, []):
            yield from time.words(block).distinct

    zone = zone_in_header(sheet.layout, time)
    if not zone and not context.options.time_zone:
        zone = zone_in_remarks(sheet.layout)
    timeline, names = Timeline(str(sheet.path), context, survey, zone), dict[str, int]()
    blocks = sheet.blocks([*time.used, *plan.roles], plan.channels)
    pieces = [
        piece for block in blocks for piece in _pieces(block, sheet, plan, time, timeline, names, context)
    ]
    timeline.finish()
    if pieces:
        mentioned = timeline.moments(remarked)
        _stamp_at_ends(pieces, time.marks, mentioned, sheet, context)
    return pieces


def _pieces(
    block: Block,
    sheet: Sheet,
    plan: Plan,
    time: TimeColumns,
    timeline: Timeline,
    names: dict[str, int],
    context: Context,
) -> Iterator[Piece]:
    """One for each meter, phase and order that the rows name. `names` numbers the meters."""
    decoders = {
        "meter": lambda word: names.setdefault(key.meter(word), len(names)) if word else np.nan,
        "phase": key.phase,
        "order": key.order,
    }
    words = {role: block.words[at] for at, role in reversed(plan.roles.items()) if role in KEY_ROLES}
    keys = {role: column.decoded(decoders[role]) for role, column in words.items()}
    series = key.series(np.zeros(block.lines), *keys.values())
    words["time"] = time.words(block)
    seconds = timeline.seconds(words["time"], block.first_line, lambda: series)
    wrong = {role: np.isnan(column) for role, column in {"time": seconds, **keys}.items()}

    def cause(row: int) -> str:
        return next(key.fault(role, words[role].at(row)) for role, mask in wrong.items() if mask[row])

    keep = ~key.leave_out(
        block, np.logical_or.reduce(list(wrong.values())), cause, sheet.place, context.tally
    )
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
        at: _values(block.numbers[at], channel, sheet, context) for at, channel in plan.channels.items()
    }
    for one in np.unique(series[keep]):
        rows = np.flatnonzero(keep & (series == one))
        said = {role: int(column[rows[0]]) for role, column in keys.items()}
        meter = list(names)[said["meter"]] if "meter" in said else None
        channels = {_completed(c, meter, said): values[at][rows] for at, c in plan.channels.items()}
        yield Piece(seconds[rows], flagged[rows], channels)


def _completed(channel: Channel, meter: str | None, said: dict[str, int]) -> Channel:
    """With what the row says in place of what the column's name leaves open."""
    return channel._replace(
        meter=channel.meter or meter,
        phase=said["phase"] if channel.phase is None else channel.phase,
        order=said["order"] if channel.order is None else channel.order,
    )


def _flagged(block: Block, plan: Plan, role: str) -> Mask:
    columns = [block.words[at].decoded(key.is_flagged) > 0 for at, own in plan.roles.items() if own == role]
    flagged: Mask = np.logical_or.reduce([np.zeros(block.lines, bool), *columns])
    return flagged


def _values(numbers: Reals, channel: Channel, sheet: Sheet, context: Context) -> Reals:
    """Instruments write numbers such as -9999 and 9.9E+37 for "no value"."""
    impossible = (np.abs(numbers) > LARGEST_VALUE) | (
        (numbers < 0) & (channel.quantity in ("voltage", "current"))
    )
    context.tally.count(
        f"Negative or huge magnitudes in {sheet.place}, taken as blank", int(impossible.sum())
    )
    return np.where(impossible, np.nan, numbers) * UNITS.get(channel.unit or "", ("", 1))[1]


def _stamp_at_ends(
    pieces: list[Piece], marks: str | None, mentioned: Reals, sheet: Sheet, context: Context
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

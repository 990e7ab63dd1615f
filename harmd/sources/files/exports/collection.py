"""All the exports of a recording."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.files.context import Context, MapEntry, listed
from harmd.sources.files.exports.assembly import Assembly
from harmd.sources.files.exports.plan import Plan, account, left_out, make_plan
from harmd.sources.files.exports.sheets import Sheet, remarked_stamps, sheets_of
from harmd.sources.files.exports.table import SheetPiece, read_table
from harmd.sources.files.input_file import InputFile

MOST_VALUES = 100_000_000  # of all exports together, which are held in memory at 8 bytes each


class Exports:
    """Add every file first, then take the frames."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._pieces: dict[str, list[SheetPiece]] = defaultdict(list)
        self._matched: set[MapEntry] = set()
        self._values = 0

    def add(self, file: InputFile) -> None:
        """Raises InputError if it holds no harmonics of the site's meters."""
        tally, remarked, reasons, used = self._context.tally, list[str](), list[str](), False
        for sheet in sheets_of(file, self._context):
            plan = make_plan(sheet, self._context, self._matched)
            remarked += remarked_stamps(sheet.layout)
            self._context.frequencies_hz.update(_frequencies_hz(sheet))
            if plan.time and plan.has_harmonics:
                self._check_size(sheet, plan)
                pieces = read_table(sheet, plan, plan.time, self._context, remarked)
                if reason := self._keep(pieces, sheet, plan):
                    reasons.insert(0, reason)
                used = used or not reason
            else:
                reasons.append(_why_no_harmonics(sheet, plan))
        if not used:
            raise InputError("\n".join(reasons[:3]) or f"{file.path}: has no sheet.")
        for reason in reasons:
            tally.note(reason.split(". ")[0].rstrip(".") + ", so it is left out.")

    def frames(self) -> Iterator[Frames]:
        unused = [column.name for column in self._context.mapping.columns if column not in self._matched]
        if self._pieces and unused:
            raise InputError(
                f"{self._context.options.map}: no export has a column {listed(unused)}. Check the name."
            )
        while self._pieces:
            yield from Assembly(*self._pieces.popitem(), self._context).frames()

    def _check_size(self, sheet: Sheet, plan: Plan) -> None:
        self._values += sheet.rows * len(plan.channels)
        if self._values > MOST_VALUES:
            raise InputError(
                f"{sheet.place}: brings the exports to over {MOST_VALUES:,} values. Export shorter periods, "
                "turn each into readings with `harmd convert`, and replay those together."
            )

    def _keep(self, pieces: list[SheetPiece], sheet: Sheet, plan: Plan) -> str | None:
        """Files the pieces under their meters. Gives the reason if none is of use."""
        tally = self._context.tally
        if all(np.isnan(values).all() for piece in pieces for values in piece.values.values()):
            fault = tally.first_fault.get(sheet.place)
            return f"{sheet.place}: has no usable reading." + (
                f" The first fault is on {fault}." if fault else ""
            )
        names = list(dict.fromkeys(channel.meter for piece in pieces for channel in piece.values))
        if len(names) > 1 and None in names:
            strays = [at for at, channel in plan.channels.items() if channel.meter is None]
            plan.left_out["columns that name none of the site's meters"] += strays
            plan.channels = {at: channel for at, channel in plan.channels.items() if at not in strays}
            names.remove(None)
        meters = {name: meter for name in names if (meter := self._meter(name, sheet, len(names) == 1))}
        for piece in pieces:
            for name in {channel.meter for channel in piece.values}:
                if name in meters:
                    own = {
                        channel: values for channel, values in piece.values.items() if channel.meter == name
                    }
                    self._pieces[meters[name]].append(replace(piece, values=own))
                elif name:
                    tally.other_meter(name, len(piece.time))
        if not meters:
            return (
                f"{sheet.place}: has readings of {listed([name for name in names if name])}, "
                f"but the site's parties read {listed(self._context.meters)}. "
                "Set a party's `meter` to that name, or give --meter."
            )
        tally.note(account(sheet, plan, dict.fromkeys(meters.values())))
        return None

    def _meter(self, name: str | None, sheet: Sheet, is_alone: bool) -> str | None:
        """None for one that no party reads."""
        context = self._context
        if name is None and context.settings and not context.options.meter:
            remarks = [
                sheet.name,
                *(cell.rpartition(": ")[2] for row in sheet.layout.preamble for cell in row),
            ]
            mentioned = {at for remark in remarks if (at := context.position(remark)) is not None}
            name = context.meters[mentioned.pop()] if len(mentioned) == 1 else None
        if name is None:
            return context.meter_for(sheet.path)
        if (
            is_alone
            and context.options.meter
            and not (context.settings and context.position(name) is not None)
        ):
            return context.options.meter
        return None if (position := context.position(name)) is None else context.meters[position]


def _frequencies_hz(sheet: Sheet) -> Iterator[Literal[50, 60]]:
    """The nominal one of each column of frequencies, by its first rows."""
    layout = sheet.layout
    for at, name in enumerate(layout.names):
        if re.search(r"(?i)fr[eé][qkc]|(?<![a-z])hz\b|^\W*f\b", name):
            cells = (row[at] for row in layout.rows[layout.body :] if at < len(row))
            hertz = [int(found[0]) for cell in cells if (found := re.match(r"\d+", cell))]
            if hertz and set(hertz) <= {49, 50}:
                yield 50
            elif hertz and set(hertz) <= {59, 60}:
                yield 60


def _why_no_harmonics(sheet: Sheet, plan: Plan) -> str:
    layout = sheet.layout
    if not layout.names or layout.body >= len(layout.rows):
        return f"{sheet.place}: has no table of numbers under a header. Is it a recording, and whole?"
    place = f"{sheet.place}, line {layout.header_line}"
    if plan.has_harmonics:
        return (
            f"{place}: no column has both date and time, and no two have one each. "
            'Spell them like 2026-03-02 06:00:03, or name the column with --map and quantity = "time".'
        )
    advice = "Say what the columns hold with --map, or give --encoding if their names look wrong."
    return "\n".join([f"{place}: no column is understood as a harmonic. {advice}", *left_out(sheet, plan)])

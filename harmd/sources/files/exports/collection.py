"""All the exports of a recording."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.files.context import Context, MapEntry, NothingToAddError, listed
from harmd.sources.files.exports.assembly import SAME_READING, Assembly
from harmd.sources.files.exports.channels import with_channels_named
from harmd.sources.files.exports.column_names import NOT_UNDERSTOOD, PERCENTS, PHASE_NAMES, meaning_of
from harmd.sources.files.exports.plan import RMS, ExportChannel, Plan, account, left_out, make_plan
from harmd.sources.files.exports.sheets import Sheet, remarked_stamps, sheets_of
from harmd.sources.files.exports.table import SheetPiece, read_table
from harmd.sources.files.input_file import InputFile

MOST_VALUES = 100_000_000  # of all exports together, which are held in memory at 8 bytes each
FEWEST_TO_COMPARE = 3  # readings; in fewer, a difference may be a stray
CODE_PAGES = ("cp1250", "cp1251", "gbk", "cp932", "big5")  # of the languages that column names are known in


class Exports:
    """Add every file first, then take the frames."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._pieces: dict[str, list[SheetPiece]] = defaultdict(list)
        self._matched: set[MapEntry] = set()
        self._values = 0
        self._rms_sheets: list[tuple[Sheet, Plan, list[str]]] = []  # with no harmonics, and their remarks
        self._places: dict[tuple[str, ExportChannel], list[tuple[str, SheetPiece]]] = defaultdict(list)
        self.unused: list[str] = []  # why each of those is left out, once the frames are taken

    def add(self, file: InputFile) -> None:
        """Raises InputError, which is a NothingToAddError if it holds nothing of use to the site's meters."""
        try:
            self._add(file)
        except InputError as error:
            if not (encoding := _better_encoding(file)):
                raise
            garbled = f"{file.path}: some names make no sense as {file.encoding}. Give --encoding {encoding}."
            raise InputError(
                garbled if isinstance(error, NothingToAddError) else f"{garbled}\n{error}"
            ) from None

    def _add(self, file: InputFile) -> None:
        context, remarked, reasons, used = self._context, list[str](), list[str](), False
        is_faulty, rms_sheets = False, []
        for written in sheets_of(file, context):
            sheet = with_channels_named(written, context)
            plan = make_plan(sheet, context, self._matched)
            remarked += remarked_stamps(sheet.layout)
            context.frequencies_hz.update(_frequencies_hz(written))
            if plan.time and plan.has_harmonics:
                self._check_size(sheet, plan)
                pieces = read_table(sheet, plan, plan.time, context, remarked)
                if reason := self._keep(pieces, sheet, plan):
                    reasons.insert(0, reason)
                    is_faulty = is_faulty or sheet.place in context.tally.first_fault
                used = used or not reason
            elif plan.time and any(channel.order == RMS for channel in plan.channels.values()):
                rms_sheets.append((sheet, plan, remarked))
            else:
                reasons.insert(0 if plan.has_harmonics else len(reasons), _why_no_harmonics(sheet, plan))
                is_faulty = is_faulty or (plan.has_harmonics and sheet.layout.body < len(sheet.layout.rows))
        if not used and (is_faulty or not rms_sheets or _better_encoding(file)):
            error = InputError if is_faulty else NothingToAddError
            raise error("\n".join(reasons[:3]) or f"{file.path}: has no sheet.")
        self._rms_sheets += rms_sheets
        for reason in reasons:
            context.tally.left_out(reason)

    def frames(self) -> Iterator[Frames]:
        unused = [column.name for column in self._context.mapping.columns if column not in self._matched]
        if self._pieces and unused:
            raise InputError(
                f"{self._context.options.map}: no export has a column {listed(unused)}. Check the name."
            )
        while self._rms_sheets:
            sheet, plan, remarked = self._rms_sheets.pop(0)
            try:
                reason = self._join_rms(sheet, plan, remarked)
            except InputError as error:
                reason = f"{sheet.place}: has no harmonics, and its rms values cannot be read"
                self._context.tally.note(str(error))
            if reason:
                self.unused.append(reason)
                self._context.tally.left_out(reason)
        while self._pieces:
            yield from Assembly(*self._pieces.popitem(), self._context).frames()

    def _join_rms(self, sheet: Sheet, plan: Plan, remarked: list[str]) -> str | None:
        """Rms values show what another table's percentages are of. Gives the reason if they do not."""
        wanted = {meter: _only_in_percent(pieces) for meter, pieces in self._pieces.items()}
        offered = {channel.quantity for channel in plan.channels.values() if channel.order == RMS}
        if not plan.time or not offered & set().union(*wanted.values()):
            return _why_no_harmonics(sheet, plan)
        self._check_size(sheet, plan)
        pieces, joined = read_table(sheet, plan, plan.time, self._context, remarked), []
        names = {channel.meter for piece in pieces for channel in piece.values}
        for name in sorted(names - {None} or names, key=str):
            meter = self._meter(name, sheet, len(names) == 1)
            if meter is None or not wanted.get(meter):
                continue
            times = np.unique(np.concatenate([piece.time for piece in self._pieces[meter]]))
            for piece in pieces:
                own = {c: values for c, values in piece.values.items() if c.meter == name}
                if own and (aligned := _at_times(replace(piece, values=own), times)):
                    self._pieces[meter].append(aligned)
                    joined.append(meter)
        if not joined:
            return f"{sheet.place}: has rms values, but not for the meter and periods of the harmonics."
        self._context.tally.note(
            f"{sheet.place}: has no harmonics. Its rms values join those of meter "
            f"{listed(list(dict.fromkeys(joined)))}, which are in percent."
        )
        return None

    def _check_apart(self, meter: str, piece: SheetPiece, sheet: Sheet) -> None:
        """Two tables that differ throughout on one channel are of two channels, and nothing says which."""
        channel = next((c for c in piece.values if (c.order or 0) > 1), None)
        if channel is None or len(piece.time) < FEWEST_TO_COMPARE:
            return
        earlier = self._places[meter, channel]
        for place, other in earlier:
            if (
                place == sheet.place
                or other.time.min() > piece.time.max()
                or piece.time.min() > other.time.max()
            ):
                continue
            _, ours, theirs = np.intersect1d(piece.time, other.time, return_indices=True)
            differing = (np.abs(piece.values[channel][ours] - other.values[channel][theirs]) > 0).sum()
            if 2 * differing > min(len(piece.time), len(other.time)):
                raise InputError(
                    f'{sheet.place} and {place} both seem to hold meter "{meter}", '
                    f"{PHASE_NAMES[channel.phase or 0]}, at the same times, but their values differ. "
                    'Name each after its meter or phase, as in "L2 harmonics", or leave one out.'
                )
        earlier.append((sheet.place, piece))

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
                    self._check_apart(meters[name], self._pieces[meters[name]][-1], sheet)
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


def _only_in_percent(pieces: list[SheetPiece]) -> set[str]:
    """The quantities that have percentages, and no fundamental or rms value for them to be of."""
    channels = {channel for piece in pieces for channel in piece.values}
    whole = {(c.quantity, c.phase) for c in channels if c.order == 1 and c.unit not in PERCENTS}
    return {
        c.quantity
        for c in channels
        if c.unit in PERCENTS and (c.order or 0) > 1 and (c.quantity, c.phase) not in whole
    }


def _at_times(piece: SheetPiece, times: Reals) -> SheetPiece | None:
    """Its rows at `times`. None if it has none, or if its periods are of another length."""
    steps = [float(np.median(np.diff(own))) for own in (times, np.unique(piece.time)) if len(own) > 1]
    slack_s = SAME_READING * min(steps, default=0)
    places = np.searchsorted(times, piece.time - slack_s).clip(max=len(times) - 1)
    rows = np.abs(times[places] - piece.time) <= slack_s
    if not rows.any() or max(steps, default=0) - min(steps, default=0) > slack_s:
        return None
    values = {channel: own[rows] for channel, own in piece.values.items()}
    return replace(piece, time=times[places[rows]], flagged=piece.flagged[rows], values=values)


def _better_encoding(file: InputFile) -> str | None:
    """The code page, if there is one, in which more words of the header are known than as it was read."""
    if not file.is_text or file.encoding.startswith("utf") or not file.layout.header:
        return None
    header = b" ".join(file.head.splitlines()[file.layout.header_line - 1 : file.layout.skip_lines])

    def known(encoding: str) -> int:
        words = set(re.findall(r"[^\W\d_]{2,}", header[:20_000].decode(encoding, errors="replace")))
        return sum(not word.isascii() and not meaning_of(word).unknown for word in words)

    best = max((file.encoding, *CODE_PAGES), key=known)
    return None if best == file.encoding else best


def _why_no_harmonics(sheet: Sheet, plan: Plan) -> str:
    layout = sheet.layout
    if not any(map(any, layout.rows)):
        return f"{sheet.place}: is empty, and has no table."
    if not layout.names or layout.body >= len(layout.rows):
        return f"{sheet.place}: has no table of numbers under a header. Is it a recording, and whole?"
    place = f"{sheet.place}, line {layout.header_line}"
    if plan.has_harmonics:
        return (
            f"{place}: no column has both date and time, and no two have one each. "
            'Spell them like 2026-03-02 06:00:03, or name the column with --map and quantity = "time".'
        )
    if not layout.header:
        return (
            f"{sheet.place}: has {len(layout.names)} columns and no header that says what they hold. "
            'With --map, give each its quantity and order by its number, as in name = "#2".'
        )
    if plan.channels and not plan.left_out.get(NOT_UNDERSTOOD):
        cause = "it has only rms values or THD. Export the harmonics too"
    elif plan.channels:
        cause = "it has rms values or THD, and names that are not known. Say what those hold with --map"
    elif not "".join(layout.names).isascii():
        cause = (
            "their names are not known. Say what they hold with --map, or give --encoding if they look wrong"
        )
    else:
        cause = "their names are not known. Say what they hold with --map"
    return "\n".join([f"{place}: no column is understood as a harmonic; {cause}.", *left_out(sheet, plan)])

"""harmd's own table of readings, frames.csv. Python sees each distinct word of a block, never each row."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harmd.core.arrays import Ints, Mask, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Detail, Flag
from harmd.core.wording import did_you_mean
from harmd.sources.contract import LARGEST_VALUE
from harmd.sources.files.context import Context, FileTally
from harmd.sources.files.input_file import ColumnBlock, InputFile, Words, read_blocks
from harmd.sources.files.layout import Layout
from harmd.sources.files.rows import (
    ROW,
    Rows,
    is_flagged,
    key_fault,
    leave_out,
    meter_name,
    order_number,
    phase_index,
    series_ids,
)
from harmd.sources.files.times import StampReader

KEYS = ("time", "meter", "phase", "order")
NUMBERS = ("v_rms", "v_deg", "i_rms", "i_deg", "p_w", "q_var")
REQUIRED = ("time", "phase", "order", "v_rms", "i_rms")
KNOWN = (*KEYS, *NUMBERS, "flag")
PARTNERS = {"v_deg": "i_deg", "i_deg": "v_deg", "p_w": "q_var", "q_var": "p_w"}
_BY_LETTERS = {name.replace("_", ""): name for name in KNOWN}
_OTHER_METER = -1


def is_frames_csv(file: InputFile) -> bool:
    return _header_row(file.layout) is not None


def read_frames_csv(file: InputFile, context: Context) -> Iterator[Rows]:
    """Blocks of the rows of the context's meters."""
    layout = file.layout.headed_by(_header_row(file.layout) or 0)
    columns = _columns(layout, context.tally)
    words = {name: at for name, at in columns.items() if name not in NUMBERS}
    numbers = {name: at for name, at in columns.items() if name in NUMBERS}
    only_meter = None if "meter" in columns else context.meter_for(file.path)

    def survey() -> Iterator[str]:
        for block in read_blocks(file, [words["time"]], [], layout):
            yield from block.words[words["time"]].distinct

    stamps = StampReader(str(file.path), context, survey)
    for block in read_blocks(file, words.values(), numbers.values(), layout):
        texts = {name: block.words[at] for name, at in words.items()}
        if only_meter:
            texts["meter"] = Words([only_meter], np.zeros(block.lines, np.int64))
        values = {name: block.numbers[at] for name, at in numbers.items()}
        yield _rows(block, texts, values, stamps, file.path, context)
    stamps.finish()


def _known(cell: str) -> str | None:
    return _BY_LETTERS.get(re.sub(r"[\W_]", "", cell).lower())


def _header_row(layout: Layout) -> int | None:
    """It has a column of values, and nearly all the keys: a misspelt one is better named than guessed at."""
    for at, row in enumerate(layout.rows[: layout.body + 1]):
        names = set(map(_known, row))
        if len(names.intersection(KEYS)) >= len(KEYS) - 1 and {"v_rms", "i_rms"} & names:
            return at
    return None


def _columns(layout: Layout, tally: FileTally) -> dict[str, int]:
    place, names = f"{layout.path}, line {layout.header_line}", [_known(cell) for cell in layout.names]
    unknown = [cell for cell, name in zip(layout.names, names, strict=True) if cell and not name]
    for name in (*REQUIRED, *(PARTNERS[name] for name in names if name in PARTNERS), "meter"):
        near = next((f' Is "{word}" misspelt?' for word in unknown if did_you_mean(word, [name])), "")
        if name not in names and (near or name != "meter"):
            raise InputError(
                f'{place}: no column "{name}".{near} A file of readings has a header such as '
                "time,meter,phase,order,v_rms,v_deg,i_rms,i_deg."
            )
    if twice := next((name for name in KNOWN if names.count(name) > 1), None):
        raise InputError(f'{place}: two columns are named "{twice}". Remove one.')
    tally.count(f"Columns of {layout.path} that are not used ({', '.join(map(repr, unknown))})", len(unknown))
    return {name: at for at, name in enumerate(names) if name}


def _rows(
    block: ColumnBlock,
    words: dict[str, Words],
    numbers: dict[str, Reals],
    stamps: StampReader,
    path: Path,
    context: Context,
) -> Rows:
    def position(word: str) -> float:
        if not (name := meter_name(word)):
            return math.nan
        return _OTHER_METER if (found := context.position(name)) is None else found

    def series() -> Ints:
        return series_ids(keys["meter"], keys["phase"], keys["order"], keys["meter"] != _OTHER_METER)

    keys = {
        "meter": words["meter"].decoded(position),
        "phase": words["phase"].decoded(phase_index),
        "order": words["order"].decoded(order_number),
    }
    keys = {"time": stamps.seconds(words["time"], block.first_line, series), **keys}
    tally = context.tally
    keep = ~_malformed(block, words, numbers, keys, path, tally)
    if (others := keep & (keys["meter"] == _OTHER_METER)).any():
        names = words["meter"]
        for place, count in zip(*np.unique(names.places[others], return_counts=True), strict=True):
            tally.other_meter(names.distinct[place].strip(), int(count))
        keep &= ~others
    beyond = keep & ((keys["order"] < 1) | (keys["order"] > HIGHEST_ORDER))
    tally.count(f"Rows of orders outside 1 to {HIGHEST_ORDER}, left out", int(beyond.sum()))
    keep &= ~beyond

    columns = keys | _values(numbers, block.lines)
    if "flag" in words:
        columns["flags"] = words["flag"].decoded(is_flagged) * Flag.EVENT
    rows = np.zeros(np.count_nonzero(keep), ROW)
    for name, column in columns.items():
        rows[name] = column[keep]
    return rows


def _values(numbers: dict[str, Reals], lines: int) -> dict[str, Reals]:
    """The rest of a row's fields. A file may have angles for one meter and powers for another."""
    blank = np.full(lines, np.nan)
    values = {"v_rms": numbers["v_rms"], "i_rms": numbers["i_rms"], "first": blank, "second": blank}
    values["detail"] = np.zeros(lines)
    for detail, first, second in ((Detail.POWERS, "p_w", "q_var"), (Detail.PHASORS, "v_deg", "i_deg")):
        if first in numbers:
            given = ~(np.isnan(numbers[first]) & np.isnan(numbers[second]))
            values["first"] = np.where(given, numbers[first], values["first"])
            values["second"] = np.where(given, numbers[second], values["second"])
            values["detail"][given] = detail
    return values


def _malformed(
    block: ColumnBlock,
    words: dict[str, Words],
    numbers: dict[str, Reals],
    keys: dict[str, Reals],
    path: Path,
    tally: FileTally,
) -> Mask:
    """The rows that cannot be used, which are reported unless they are blank lines."""
    wrong = {name: np.isnan(column) for name, column in keys.items()}
    for name, column in numbers.items():
        wrong[name] = (column > LARGEST_VALUE) | (column < (0 if name.endswith("rms") else -LARGEST_VALUE))

    def cause(row: int) -> str:
        name = next(name for name, mask in wrong.items() if mask[row])
        if name in numbers:
            return f"{name} cannot be {numbers[name][row]:g}"
        return key_fault(name, words[name].at(row))

    return leave_out(block, np.logical_or.reduce(list(wrong.values())), cause, path, tally)

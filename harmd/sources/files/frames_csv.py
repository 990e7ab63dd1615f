"""harmd's own table of readings, frames.csv. Python sees each distinct word of a block, never each row."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from harmd.engine.arrays import Mask, Reals
from harmd.engine.frames import HIGHEST_ORDER, PHASES, Detail, Flag
from harmd.errors import InputError
from harmd.sources.files.csv_blocks import Block, Words, read_blocks
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.layout import Layout
from harmd.sources.files.rows import ROW, Rows
from harmd.sources.files.tally import Tally
from harmd.sources.values import LARGEST_VALUE, UNFLAGGED, YEARS
from harmd.spelling import did_you_mean

KEYS = ("time", "meter", "phase", "order")
NUMBERS = ("v_rms", "v_deg", "i_rms", "i_deg", "p_w", "q_var")
REQUIRED = (*KEYS, "v_rms", "i_rms")
KNOWN = (*KEYS, *NUMBERS, "flag")
PARTNERS = {"v_deg": "i_deg", "i_deg": "v_deg", "p_w": "q_var", "q_var": "p_w"}

_EXPECTED = {
    "time": f"an ISO 8601 time from {YEARS[0]} to {YEARS[-1]}, such as 2026-03-02T06:00:03Z",
    "meter": "a name",
    "phase": "L1, L2 or L3",
    "order": "a whole number",
}
_OTHER_METER = -1


def is_frames_csv(file: InputFile) -> bool:
    return _header_row(file.layout) is not None


def read_frames_csv(file: InputFile, context: Context) -> Iterator[Rows]:
    layout = file.layout.headed_by(_header_row(file.layout) or 0)
    columns = _columns(file.path, layout.names, context.tally)
    words = [at for at, name in enumerate(columns) if name in (*KEYS, "flag")]
    for block in read_blocks(file, words, [at for at, name in enumerate(columns) if name in NUMBERS], layout):
        named: Any = block._replace(
            words={columns[at]: words for at, words in block.words.items()},
            numbers={columns[at]: numbers for at, numbers in block.numbers.items()},
        )
        yield _rows(named, file.path, block.first_line, context.meters, context.tally)


def _header_row(layout: Layout) -> int | None:
    return next(
        (at for at, row in enumerate(layout.rows) if {"phase", "order"} <= set(map(str.lower, row))), None
    )


def _columns(path: Path, header: list[str], tally: Tally) -> list[str]:
    names = [cell.strip().lower() for cell in header]
    unknown = [name for name in names if name not in KNOWN]
    for name in (*REQUIRED, *(PARTNERS[name] for name in names if name in PARTNERS)):
        if name not in names:
            near = next((f' Is "{word}" misspelt?' for word in unknown if did_you_mean(word, [name])), "")
            raise InputError(
                f'{path}, line 1: no column "{name}".{near} A file of readings is UTF-8 text that starts '
                "with a header such as time,meter,phase,order,v_rms,v_deg,i_rms,i_deg."
            )
    if twice := next((name for name in KNOWN if names.count(name) > 1), None):
        raise InputError(f'{path}, line 1: two columns are named "{twice}". Remove one.')
    tally.count(f"Columns of {path} that are not used ({', '.join(map(repr, unknown))})", len(unknown))
    return [name if name in KNOWN else f"unused {position}" for position, name in enumerate(names)]


def _rows(block: Block, path: Path, first_line: int, meters: Sequence[str], tally: Tally) -> Rows:
    positions = {name: position for position, name in enumerate(meters)}
    zoneless: list[str] = []
    keys = {
        "time": _decoded(block.words["time"], lambda word: _seconds(word, zoneless)),
        "meter": _decoded(block.words["meter"], lambda w: positions.get(w, _OTHER_METER) if w else math.nan),
        "phase": _decoded(block.words["phase"], _phase),
        "order": _decoded(block.words["order"], _order),
    }
    tally.count(f"Times in {path} that name no zone, taken as UTC", len(zoneless))
    keep = ~_malformed(block, keys, path, first_line, tally)
    if (others := keep & (keys["meter"] == _OTHER_METER)).any():
        names = block.words["meter"]
        for place, count in zip(*np.unique(names.places[others], return_counts=True), strict=True):
            tally.other_meter(names.distinct[place].strip(), int(count))
        keep &= ~others
    beyond = keep & ((keys["order"] < 1) | (keys["order"] > HIGHEST_ORDER))
    tally.count(f"Rows of orders outside 1 to {HIGHEST_ORDER}, left out", int(beyond.sum()))
    keep &= ~beyond

    columns = keys | _values(block)
    chosen = slice(None) if keep.all() else keep
    rows = np.zeros(np.count_nonzero(keep), ROW)
    for name, column in columns.items():
        rows[name] = column[chosen]
    return rows


def _values(block: Block) -> dict[str, Reals]:
    """The rest of a row's fields. A file may have angles for one meter and powers for another."""
    numbers, blank = block.numbers, np.full(block.lines, np.nan)
    values = {"v_rms": numbers["v_rms"], "i_rms": numbers["i_rms"], "first": blank, "second": blank}
    values["detail"] = np.zeros(block.lines)
    for detail, first, second in ((Detail.POWERS, "p_w", "q_var"), (Detail.PHASORS, "v_deg", "i_deg")):
        if first in numbers:
            given = ~(np.isnan(numbers[first]) & np.isnan(numbers[second]))
            values["first"] = np.where(given, numbers[first], values["first"])
            values["second"] = np.where(given, numbers[second], values["second"])
            values["detail"][given] = detail
    if "flag" in block.words:
        values["flags"] = _decoded(block.words["flag"], lambda w: 0 if w.lower() in UNFLAGGED else Flag.EVENT)
    return values


def _malformed(block: Block, keys: dict[str, Reals], path: Path, first_line: int, tally: Tally) -> Mask:
    """The rows that cannot be used, which are reported unless they are blank lines."""
    wrong = {name: np.isnan(column) for name, column in keys.items()}
    for name, column in block.numbers.items():
        wrong[name] = (column > LARGEST_VALUE) | (column < (0 if name.endswith("rms") else -LARGEST_VALUE))
    unusable: Mask = np.logical_or.reduce(list(wrong.values()))
    if not block.faults and not unusable.any():
        return unusable
    blank = np.logical_and.reduce([_decoded(block.words[name], len) == 0 for name in KEYS])
    blank &= np.logical_and.reduce([np.isnan(column) for column in block.numbers.values()])
    reported: Mask = unusable & ~blank
    reported[list(block.faults)] = True
    rows = np.flatnonzero(reported).tolist()
    tally.malformed(path, len(rows), ((first_line + row, _cause(block, wrong, row)) for row in rows))
    return unusable | reported


def _cause(block: Block, wrong: dict[str, Mask], row: int) -> str:
    if row in block.faults:
        return block.faults[row]
    name = next(name for name, mask in wrong.items() if mask[row])
    if name in block.numbers:
        return f"{name} cannot be {block.numbers[name][row]:g}"
    words = block.words[name]
    return f"{name} {words.distinct[words.places[row]][:40]!r} is not {_EXPECTED[name]}"


def _decoded(words: Words, decode: Callable[[str], float]) -> Reals:
    return np.array([decode(word.strip()) for word in words.distinct], np.float64)[words.places]


def _seconds(word: str, zoneless: list[str]) -> float:
    try:
        moment = datetime.fromisoformat(word.upper())
    except ValueError:
        return math.nan
    if moment.year not in YEARS or len(word) <= len("2026-03-02"):
        return math.nan
    if moment.tzinfo is None:
        zoneless.append(word)
        moment = moment.replace(tzinfo=UTC)
    return moment.timestamp()


def _phase(word: str) -> float:
    return PHASES.index(word.upper()) if word.upper() in PHASES else math.nan


def _order(word: str) -> float:
    try:
        order = float(word)
    except ValueError:
        return math.nan
    return order if order.is_integer() and order >= 0 else math.nan

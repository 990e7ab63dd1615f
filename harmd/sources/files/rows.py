"""The form that every file is read into: one row for each time, meter, phase and order.

Here is how the cells that hold those keys are read, what becomes of a row where they are wrong, and the way
from rows to frames and back.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.frames import HIGHEST_ORDER, Detail, Frames, polar
from harmd.sources.contract import UNFLAGGED
from harmd.sources.files.context import FileTally
from harmd.sources.files.input_file import ColumnBlock
from harmd.sources.files.layout import is_blank
from harmd.sources.files.times import EXPECTED

_EXPECTED = {"time": EXPECTED, "meter": "a name", "phase": "L1, L2 or L3", "order": "a whole number"}
# A spreadsheet writes FALSE in the user's language.
_ALL_WELL = UNFLAGGED | {
    "n", "f", "off", "ok", "good", "valid", "normal", "unflagged", "not flagged", "falsch", "faux", "falso",
    "onwaar", "fałsz", "nein", "non", "nee", "nie", "ne", "nej", "não", "нет", "ложь",
}  # fmt: skip

ROW = np.dtype(
    [
        ("time", "f8"),
        ("v_rms", "f8"),
        ("i_rms", "f8"),
        ("first", "f8"),  # v_deg with PHASORS, p_w with POWERS
        ("second", "f8"),  # i_deg with PHASORS, q_var with POWERS
        ("meter", "u4"),  # a position in the site's list of meters
        ("phase", "u1"),  # from 0
        ("order", "u1"),
        ("detail", "u1"),
        ("flags", "u1"),
    ]
)
DIGITS = 9  # significant; more than any instrument has
VALUES = ("v_rms", "i_rms", "first", "second")
Rows = NDArray[np.void]


def meter_name(word: str) -> str:
    """Less the quote with which `convert` keeps a spreadsheet from taking a name for a formula."""
    return re.sub(r"(?:^|(?<=;))'(?=[-=+@])", "", word)


def phase_index(word: str) -> float:
    """From 0, or NaN."""
    found = re.fullmatch(r"(?:phase ?)?(?:l ?)?([123abc])(?:-?n)?", word.lower())
    return "123abc".index(found[1]) % 3 if found else math.nan


def order_number(word: str) -> float:
    """NaN unless it is a whole number."""
    found = re.fullmatch(r"[h+]? ?([0-9]{1,9})(?:[.,]0*)?", word.lower())
    return int(found[1]) if found else math.nan


def is_flagged(word: str) -> bool:
    return not (word.lower() in _ALL_WELL or is_blank(word) or re.fullmatch(r"(0x)?[0.,]+", word))


def series_ids(*columns: Reals | Mask) -> Ints:
    """A number for each row, the same wherever the columns are."""
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = keys * 16411 + np.nan_to_num(column, nan=-2).astype(np.int64)
    return keys


def key_fault(key: str, word: str) -> str:
    return f"{key} {word[:40]!r} is not {_EXPECTED[key]}"


def leave_out(
    block: ColumnBlock, wrong: Mask, cause: Callable[[int], str], place: Path | str, tally: FileTally
) -> Mask:
    """The rows that are `wrong` or could not be parsed. They are reported, unless they are blank lines."""
    if not block.faults and not wrong.any():
        return wrong
    reported = wrong & ~block.blank()
    reported[list(block.faults)] = True
    rows = np.flatnonzero(reported).tolist()
    tally.malformed(place, len(rows), ((block.first_line + r, block.faults.get(r) or cause(r)) for r in rows))
    return wrong | reported


def to_frames(rows: Rows, meters: Sequence[str], tally: FileTally) -> list[Frames]:
    """Every reading in `rows`, whose order makes no difference."""
    # numpy sorts integers of up to 16 bits in linear time
    by_meter = np.argsort(rows["meter"].astype(np.min_scalar_type(len(meters))), kind="stable")
    ends = np.cumsum(np.bincount(rows["meter"], minlength=len(meters)))
    return [
        _frames(meter, alike, detail, tally)
        for meter, own in zip(meters, np.split(by_meter, ends[:-1]), strict=True)
        if len(own)
        for detail, alike in _by_detail(rows.take(own))
    ]


def distinct(rows: Rows, tally: FileTally) -> Rows:
    """By time, meter, phase and order, with a repeated row once and with none that contradicts another."""
    keys = ("order", "phase", "meter", "time")
    rows = rows.take(np.lexsort([rows[name] for name in keys]))
    is_new = np.append(True, np.logical_or.reduce([rows[name][1:] != rows[name][:-1] for name in keys]))
    cell = np.cumsum(is_new) - 1
    rows["flags"][is_new] = np.bitwise_or.reduceat(rows["flags"], np.flatnonzero(is_new))
    kept: Rows = rows[is_new & ~np.isin(cell, _contradicted(rows, cell, tally))]
    return kept


def to_rows(frames: Frames, meter: int) -> Rows:
    """The other way. `meter` is its position, and a phase and order with no value gets no row."""
    rows = np.zeros(frames.voltage.shape, ROW)
    rows["time"], rows["flags"] = frames.time[:, None, None], frames.flags[:, None, None]
    rows["phase"], rows["order"] = np.arange(frames.voltage.shape[1])[:, None], frames.orders
    rows["meter"], rows["detail"] = meter, frames.detail
    rows["v_rms"], rows["i_rms"] = np.abs(frames.voltage), np.abs(frames.current)
    rows["first"] = rows["second"] = np.nan
    if frames.detail == Detail.PHASORS:
        rows["first"], rows["second"] = np.angle(frames.voltage, deg=True), np.angle(frames.current, deg=True)
    elif frames.power is not None:
        rows["first"], rows["second"] = frames.power.real, frames.power.imag
        rows["detail"][np.isfinite(rows["first"]) | np.isfinite(rows["second"])] = Detail.POWERS
    given: Rows = rows[~np.logical_and.reduce([np.isnan(rows[name]) for name in VALUES])]
    given["time"] = np.round(given["time"] * 1e6) / 1e6
    for name in VALUES:
        given[name] = _rounded(given[name])
    return given


def _rounded(values: Reals) -> Reals:
    """To DIGITS, so that a value is short when written out, and the same when read again."""
    with np.errstate(divide="ignore"):
        scale = 10 ** np.clip(np.nan_to_num(DIGITS - 1 - np.floor(np.log10(np.abs(values)))), 0, 12)
    rounded: Reals = np.round(values * scale) / scale + 0.0
    return rounded


def _readings(time: Reals) -> tuple[Reals, Ints]:
    """The distinct times, and each row's place among them. A reading's rows mostly stand together."""
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf))
    times, places = np.unique(time[starts], return_inverse=True)
    return times, np.repeat(places, np.diff(starts, append=len(time)))


def _by_detail(rows: Rows) -> Iterator[tuple[Detail, Rows]]:
    """A reading's detail is the best of its harmonics': many meters give an angle for order 1 alone."""
    if rows["detail"].min() == rows["detail"].max():
        yield Detail(int(rows["detail"][0])), rows
        return
    times, reading = _readings(rows["time"])
    rank = np.zeros(len(times), np.int64)
    np.maximum.at(rank, reading, rows["detail"] + len(Detail) * (rows["order"] > 1))
    details = rank[reading] % len(Detail)
    for detail in np.unique(details):
        yield Detail(int(detail)), rows[details == detail]


def _frames(meter: str, rows: Rows, detail: Detail, tally: FileTally) -> Frames:
    times, reading = _readings(rows["time"])
    present = np.bincount(rows["order"], minlength=HIGHEST_ORDER + 1) > 0
    orders = np.flatnonzero(present)
    shape = (len(times), int(rows["phase"].max()) + 1, len(orders))
    cell = (reading * shape[1] + rows["phase"]) * shape[2] + (np.cumsum(present) - 1)[rows["order"]]
    contradicted = _contradicted(rows, cell, tally)

    def grid(values: NDArray[Any]) -> Phasors:
        cells = np.full(np.prod(shape), complex(np.nan, np.nan))
        cells[cell] = values
        cells[contradicted] = complex(np.nan, np.nan)
        return cells.reshape(shape)

    flags = np.zeros(len(times), np.int64)
    flagged = np.flatnonzero(rows["flags"])
    np.bitwise_or.at(flags, reading[flagged], rows["flags"][flagged])
    if detail == Detail.PHASORS:
        voltage, current = _phasors(rows, "v_rms", "first"), _phasors(rows, "i_rms", "second")
        return Frames(meter, times, orders, grid(voltage), grid(current), flags)
    power = grid(_powers(rows)) if rows["detail"].any() else None
    volts, amperes = grid(rows["v_rms"]), grid(rows["i_rms"])
    return Frames.from_magnitudes(meter, times, orders, volts, amperes, power, flags)


def _contradicted(rows: Rows, cell: Ints, tally: FileTally) -> Ints:
    """The cells that were given twice with different values. Neither can be trusted over the other."""
    if (cell[1:] > cell[:-1]).all():
        return cell[:0]
    repeated = np.flatnonzero(np.bincount(cell)[cell] > 1)
    repeated = repeated[np.argsort(cell[repeated])]
    same_cell = np.diff(cell[repeated]) == 0
    earlier, later = repeated[:-1][same_cell], repeated[1:][same_cell]
    differ = rows["detail"][earlier] != rows["detail"][later]
    for name in VALUES:
        differ |= ~np.isclose(rows[name][earlier], rows[name][later], rtol=0, atol=0, equal_nan=True)
    contradicted = np.unique(cell[later[differ]])
    tally.count("Rows that repeat another, used once", int((~np.isin(cell[later], contradicted)).sum()))
    tally.count("Rows that contradict another, left out", int(np.isin(cell[repeated], contradicted).sum()))
    return contradicted


def _phasors(rows: Rows, rms: str, angle: str) -> Phasors:
    phasors = polar(rows[rms], np.where(rows["detail"] == Detail.PHASORS, rows[angle], np.nan))
    phasors[rows[rms] == 0] = 0  # needs no angle
    return phasors


def _powers(rows: Rows) -> Phasors:
    powers = np.empty(len(rows), np.complex128)
    powers.real, powers.imag = rows["first"], rows["second"]
    has_angles = rows["detail"] == Detail.PHASORS
    angled = rows[has_angles]
    powers[has_angles] = polar(angled["v_rms"] * angled["i_rms"], angled["first"] - angled["second"])
    return powers

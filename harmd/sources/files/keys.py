"""The cells that say whose reading a row holds, and what becomes of a row where they are wrong."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from harmd.engine.arrays import Ints, Mask, Reals
from harmd.sources.files import timeline
from harmd.sources.files.csv_blocks import Block
from harmd.sources.files.numbers import is_blank
from harmd.sources.files.tally import Tally
from harmd.sources.values import UNFLAGGED

_EXPECTED = {"time": timeline.EXPECTED, "meter": "a name", "phase": "L1, L2 or L3", "order": "a whole number"}
# A spreadsheet writes FALSE in the user's language.
_ALL_WELL = UNFLAGGED | {
    "n", "f", "off", "ok", "good", "valid", "normal", "unflagged", "not flagged", "falsch", "faux", "falso",
    "onwaar", "fałsz", "nein", "non", "nee", "nie", "ne", "nej", "não", "нет", "ложь",
}  # fmt: skip


def meter(word: str) -> str:
    """Less the quote with which `convert` keeps a spreadsheet from taking a name for a formula."""
    return re.sub(r"(?:^|(?<=;))'(?=[-=+@])", "", word)


def phase(word: str) -> float:
    """From 0, or NaN."""
    found = re.fullmatch(r"(?:phase ?)?(?:l ?)?([123abc])(?:-?n)?", word.lower())
    return "123abc".index(found[1]) % 3 if found else math.nan


def order(word: str) -> float:
    """NaN unless it is a whole number."""
    found = re.fullmatch(r"[h+]? ?([0-9]{1,9})(?:[.,]0*)?", word.lower())
    return int(found[1]) if found else math.nan


def is_flagged(word: str) -> bool:
    return not (word.lower() in _ALL_WELL or is_blank(word) or re.fullmatch(r"(0x)?[0.,]+", word))


def series(*columns: Reals | Mask) -> Ints:
    """A number for each row, the same wherever the columns are."""
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = keys * 16411 + np.nan_to_num(column, nan=-2).astype(np.int64)
    return keys


def fault(key: str, word: str) -> str:
    return f"{key} {word[:40]!r} is not {_EXPECTED[key]}"


def leave_out(
    block: Block, wrong: Mask, cause: Callable[[int], str], place: Path | str, tally: Tally
) -> Mask:
    """The rows that are `wrong` or could not be parsed. They are reported, unless they are blank lines."""
    if not block.faults and not wrong.any():
        return wrong
    reported = wrong & ~block.blank()
    reported[list(block.faults)] = True
    rows = np.flatnonzero(reported).tolist()
    tally.malformed(place, len(rows), ((block.first_line + r, block.faults.get(r) or cause(r)) for r in rows))
    return wrong | reported

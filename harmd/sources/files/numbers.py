"""How numbers, and the lack of one, are written in tables."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from harmd.engine.arrays import Reals

BLANKS = ["", "NA", "N/A", "n/a", "null", "NULL", "-", "--", "---", "- - -"]
_BLANK = r"(?i)^([-–—*?_ ]*|#?n[/.]?[av]\.?|null|none|nil|nan|\\n)$"  # noqa: RUF001
_PLAIN = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)$"
_SPACERS = " '\u00a0\u202f\u2009\u2019"  # between thousands
_MINUSES = "[\u2212\u2013]"
_ANY_NUMBER = re.compile(
    rf"[+\-\u2212\u2013]?(\d{{1,3}}([.,{_SPACERS}]\d{{3}})+|\d*)([.,]\d*)?([eE][+-]?\d+)?"
)
_GROUPED = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")


def is_blank(cell: str) -> bool:
    return bool(re.match(_BLANK, cell))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(cell)) and any(map(str.isdigit, cell))


def decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark that most of `numbers` prove. None if all could be thousands, as 1,234 could."""
    votes = {".": 0, ",": 0}
    for number in numbers:
        mark = max(votes, key=number.rfind)
        if number.count(mark) > 1:
            votes["." if mark == "," else ","] += 1
        elif mark in number and not _GROUPED.fullmatch(number):
            votes[mark] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def salvaged(column: Any, decimal: str, name: str = "") -> tuple[Reals, dict[int, str]]:
    """The numbers in an Arrow column of text, and by row the cells that are neither a number nor blank.

    A number may repeat the unit that the column's `name` has in brackets.
    """
    import pyarrow.compute as pc  # slow to load, and clean files do without it

    written = pc.utf8_trim_whitespace(column)
    cells = pc.replace_substring_regex(written, f"^{_MINUSES}", "-")
    if unit := re.search(r"[\[(]([A-Za-z%°]+)[])]$", name):
        cells = pc.replace_substring_regex(cells, f"[ \u00a0]?{unit[1]}$", "")
    spacer = f"[{_SPACERS}{',' if decimal == '.' else '.'}]"
    grouped = pc.match_substring_regex(cells, rf"^[+-]?[1-9]\d{{0,2}}({spacer}\d{{3}})+([{decimal}]\d*)?$")
    cells = pc.if_else(grouped, pc.replace_substring_regex(cells, spacer, ""), cells)
    if decimal == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "point"), ",", ".")
    usable = pc.match_substring_regex(cells, _PLAIN)
    wrong = pc.invert(pc.or_(usable, pc.match_substring_regex(written, _BLANK)))
    faults = dict(zip(pc.indices_nonzero(wrong).to_pylist(), written.filter(wrong).to_pylist(), strict=True))
    values = pc.if_else(usable, cells, None).cast(pa.float64())
    return np.asarray(values.to_numpy(zero_copy_only=False), np.float64), faults

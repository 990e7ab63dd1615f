"""How a table of samples is timed: by a column, or by the interval that its metadata or --map gives."""

import re
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Reals
from harmd.sources.contract import LATEST_S
from harmd.sources.files.context import MapFile
from harmd.sources.files.layout import Layout, is_number
from harmd.sources.files.stamps import DAY_S, parse_stamp
from harmd.sources.files.waves.meanings import words_of

EPOCH_S = 9e8  # a count of seconds beyond this is since 1970
SPREADSHEET_DAYS = (20_000, 80_000)
_TIME = re.compile(r"t|x|time(stamp)?(s|ms|us|ns)?|datetime|zeit|temps|tiempo|(milli|micro|nano)?sec(ond)?s?")
_SECONDS = re.compile(r"(?:time)?(m|u|n|milli|micro|nano)?(?:s|se[ck]s?|se[ck][ou]nd(?:s|en?|es)?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_INTERVAL = re.compile(r"(sampl\w+|time) ?(interval|period|step)|(x ?)?increment|interval|dt|delta ?[tx]")
_RATE = re.compile(r"(sampl\w+|scan) ?(rate|freq\w*)|fs|samples per second")
_ORIGIN = re.compile(r"start|[tx]0|x ?origin")
_VALUE = re.compile(r"(?:\w+:)? *([-+]?[\d.,]+(?:[eE][-+]?\d+)?)(.*)")


@dataclass(frozen=True)
class Timing:
    """A sample's time is `origin_s`, plus `unit_s` times its number in `column`, or else its place."""

    column: int | None
    unit_s: float | None  # None where the times are stamps, or nothing times the samples
    origin_s: float = 0
    step_s: float = np.nan  # the usual one, roughly
    stated: bool = True  # the unit is no guess


def body_of(layout: Layout) -> list[list[str]]:
    return [row for row in layout.rows[layout.body :] if any(row)]


def numbers_in(layout: Layout, column: int) -> Reals:
    """Of the first rows. NaN where a cell has none."""
    return np.array([_number(row[column]) for row in body_of(layout) if column < len(row)])


def find_timing(layout: Layout, mapping: MapFile) -> Timing:
    """From the first rows, of which there must be one."""
    names, rows = layout.names, body_of(layout)
    entries = ((at, entry) for at, name in enumerate(names) for entry in mapping.entries_for(name, at))
    column, unit = next(((at, e.unit) for at, e in entries if e.quantity == "time"), (None, None))
    if column is None:
        column = next((at for at, n in enumerate(names) if any(map(_TIME.fullmatch, words_of(n)[:2]))), None)
    is_named = column is not None
    column = layout.margin if column is None else column
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    if 2 * sum(map(is_number, cells)) < len(cells):
        return Timing(column, None, step_s=_usual_step(np.array([_clock_s(cell) for cell in cells])))
    numbers = numbers_in(layout, column)
    numbers = numbers[np.abs(numbers) < LATEST_S * 1e9]
    step, steps = _usual_step(numbers), np.diff(numbers)
    interval_s = 1 / mapping.sample_rate_hz if mapping.sample_rate_hz else _interval_s(layout)
    if any(not is_number(cell) and parse_stamp(cell) for cell in rows[0][layout.margin :]):
        interval_s = None  # an analyser's own rate, above its dated readings
    if not is_named and 10 * (steps <= 0).sum() > len(steps) and (interval_s or (steps < 0).any()):
        return Timing(None, interval_s, _origin_s(layout), interval_s or np.nan)
    if unit_s := _stated_unit_s(unit or names[column]):
        return Timing(column, unit_s, step_s=step * unit_s)
    if interval_s and step == 1:
        return Timing(column, interval_s, _origin_s(layout), interval_s)
    for unit_s in _PREFIXES.values():
        if interval_s and abs(step * unit_s / interval_s - 1) < 0.1:
            return Timing(column, unit_s, step_s=interval_s)
    if interval_s and not is_named:
        return Timing(None, interval_s, _origin_s(layout), interval_s)
    unit_s = _unit_by_size_s(numbers[0] if len(numbers) else 0)
    return Timing(column, unit_s, step_s=step * unit_s, stated=unit_s != 1)


def _usual_step(times: Reals) -> float:
    """A mean, as coarse stamps repeat, which leaves out the gaps."""
    steps = np.diff(times[np.isfinite(times)])
    usual = np.sort(steps)[: max(1, len(steps) * 98 // 100)]
    return float(np.maximum(usual, 0).mean()) if len(steps) > 2 else np.nan


def _stated_unit_s(name: str) -> float | None:
    words = words_of(re.sub("[\u00b5\u03bc]", "u", name))
    return next((_PREFIXES[match[1] or ""] for match in map(_SECONDS.fullmatch, words) if match), None)


def _unit_by_size_s(number: float) -> float:
    """The size of a number shows whether it counts days, or parts of a second since 1970."""
    if SPREADSHEET_DAYS[0] < number < SPREADSHEET_DAYS[1]:
        return DAY_S
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if EPOCH_S < number * unit < LATEST_S), 1)


def _stated(layout: Layout, label: re.Pattern[str]) -> tuple[float, str] | None:
    """A number in the metadata, and what stands after it or after its label, which may be its unit."""
    for written, values in layout.metadata.items():
        bare, _, unit = re.sub(r"[(\[]| in ", "(", written).partition("(")
        match = label.fullmatch(bare.strip()) and _VALUE.fullmatch(" ".join(values))
        if match and np.isfinite(number := _number(match[1])):
            return number, f"{match[2].strip()} {unit}".strip()
    return None


def _interval_s(layout: Layout) -> float | None:
    if (interval := _stated(layout, _INTERVAL)) and interval[0] > 0:
        return interval[0] * (_stated_unit_s(interval[1]) or 1)
    if (rate := _stated(layout, _RATE)) and rate[0] > 0 and not re.search(r"(?i)cyc|per(?! s)", rate[1]):
        return 1 / (rate[0] * {"k": 1e3, "m": 1e6, "g": 1e9}.get(rate[1][:1].lower(), 1))
    return None


def _origin_s(layout: Layout) -> float:
    origin = _stated(layout, _ORIGIN)
    if not origin or not (unit_s := _stated_unit_s(origin[1] or "s")):
        return 0
    return origin[0] * unit_s


def _number(cell: str) -> float:
    """Good enough to judge by. Of several marks, the last is the decimal one."""
    bare = re.sub(r"[\s'\u2019]|[.,](?=.*[.,])", "", cell)
    try:
        return float(bare.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return np.nan


def _clock_s(cell: str) -> float:
    stamp = parse_stamp(cell)
    return stamp.clock_us / 1e6 if stamp and stamp.clock_us is not None else np.nan

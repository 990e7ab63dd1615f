"""A record as every format describes it, and what its channels' names and units mean."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harmd.engine.frames import PHASES
from harmd.waveform.timing import Block

SIDES = ("L12", "L23", "L31")
REVERSED_SIDES = ("L21", "L32", "L13")
OTHER = "other"  # a neutral, a residual or a spare input

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "kilo": 1e3, "milli": 1e-3}
_UNIT = re.compile(r"(k|m|kilo|milli)?(?:(v|volts?)|(a|amps?|amperes?))(?:ac|pk)?")
_QUANTITY = re.compile(
    r"(?:(voltage|volts?|spannung|tension|v|u)|(current|curr|amps?|strom|courant|i))"
    r"((?:l?[0-9]){1,2}n?|[abcrsty]{1,2}[nge]?|[ngex])?"
)
_PHASE = re.compile(r"(?:phase|ph|[uvi])?(?:l?([123abcrsty]))(?:l?([123abcrsty])|[nge]|0)?")
_NOT_A_PHASE = re.compile(r"[uvil]?([04ngex]|ne|ng)|3[uvi][0o]|neutral|ground|earth|residual")
_DERIVED = re.compile(r"mag(nitude)?|ang(le)?|rms|thd|freq(uency)?|dc|deg")
_LOOKALIKES = str.maketrans("\u0410\u0412\u0421\u0430\u0432\u0441", "ABCabc")  # Cyrillic
_CYRILLIC_UNITS = {"\u0432": "V", "\u043a\u0432": "kV", "\u0430": "A", "\u043a\u0430": "kA"}


@dataclass(frozen=True)
class Channel:
    """One series of samples. Without a quantity it is not used."""

    number: int  # as the file counts it
    name: str
    quantity: str | None = None  # "voltage" or "current"
    phase: str | None = None  # None where the file does not say
    unit_gain: float = 1  # to volts or amperes
    ratio: float = 1  # of its transformer
    secondary: bool = False
    skew_s: float = 0
    circuit: str = ""


@dataclass(frozen=True)
class Record:
    """`blocks` takes positions in `channels`, and gives those channels in their own units."""

    path: Path
    start: float  # in seconds since 1970 UTC
    channels: Sequence[Channel]
    blocks: Callable[[Sequence[int]], Iterator[Block]]
    frequency_hz: float | None = None
    relative: bool = False  # the file itself does not say when it begins


def words_of(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.translate(_LOOKALIKES).casefold())


def unit_meaning(unit: str) -> tuple[str, float] | None:
    """The quantity, and the gain to volts or amperes."""
    as_cyrillic = unit.encode("cp1252", errors="ignore").decode("cp1251", errors="ignore")
    unit = _CYRILLIC_UNITS.get(unit.lower()) or _CYRILLIC_UNITS.get(as_cyrillic.lower()) or unit
    if not (match := _UNIT.fullmatch(unit.lower())):
        return None
    return "voltage" if match[2] else "current", _PREFIXES[match[1] or ""]


def channel_named(number: int, name: str, unit: str | None = None, phase: str = "") -> Channel:
    """Where a format has no field for the `unit`, it is looked for in the name."""
    bare = name
    if unit is None:
        bare, unit = _without_unit(name)
    words = words_of(bare)
    at, match = next(
        ((at, m) for at, word in enumerate(words) if (m := _QUANTITY.fullmatch(word))), (0, None)
    )
    quantity, gain = match and ("voltage" if match[1] else "current"), 1.0
    if unit:
        quantity, gain = unit_meaning(unit) or (None, 1.0)
    if phase == "_" or any(map(_DERIVED.fullmatch, words)):  # what a relay has computed from its samples
        quantity = None
    beside = [*words[at + 1 :], *reversed(words[:at])] if match else words[::-1]
    if len(pair := [word for word in beside[:2] if re.fullmatch(r"l[123]", word)]) == 2:
        beside.insert(0, "".join(pair))
    own = (match[3] or "") if match else ""
    if re.fullmatch(r"l[123]", own) and beside and re.fullmatch(r"l[123]", beside[0]):
        own += beside[0]
    named = _phase(own) or (OTHER if own else next(filter(None, map(_phase, beside)), None))
    stated = _phase("".join(words_of(phase)))
    is_side = bool(named and named != OTHER and len(named) == 2)  # whose phase field often has one letter
    return Channel(number, name, quantity, named if is_side else stated or named, gain)


def with_phases_numbered(channels: Sequence[Channel]) -> list[Channel]:
    """Letters become L1 to L3. B is the third phase beside R and Y, and else the second."""
    letters = {letter for channel in channels if channel.phase != OTHER for letter in channel.phase or ""}
    numbers = str.maketrans("abcrsty", "1331232" if {"r", "y"} <= letters else "1231232")

    def numbered(phase: str) -> str:
        name = "L" + phase.translate(numbers)
        return name if name in (*PHASES, *SIDES, *REVERSED_SIDES) else OTHER

    return [replace(c, phase=numbered(c.phase)) if c.phase and c.phase != OTHER else c for c in channels]


def _phase(word: str) -> str | None:
    if _NOT_A_PHASE.fullmatch(word):
        return OTHER
    return match[1] + (match[2] or "") if (match := _PHASE.fullmatch(word)) else None


def _without_unit(name: str) -> tuple[str, str]:
    """A last word "A" or "V" is left in the name, as it may be a phase or the quantity."""
    for match in re.finditer(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        if match[1] == "A" and re.search(r"(?i)volt|\b[uv]\b", name):
            continue
        if unit_meaning(match[1]) or match[1].lower() in ("%", "pu", "p.u."):
            return name[: match.start()] + name[match.end() :], match[1]
    *others, last = words_of(name) or [""]
    if len(last) > 1 and (unit_meaning(last) or last == "pu"):
        return " ".join(others), last
    return name, ""

"""What a channel is: its quantity, its unit and its phase.

The evidence is ranked: the file's own fields, then the unit, then the name. `channel_named` gathers it for
one channel. `with_phases_numbered` settles the phases of all together, as only its neighbours show whether a
mark tells a channel apart from them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from harmd.core.frames import PHASES

SIDES = ("L12", "L23", "L31")
REVERSED_SIDES = ("L21", "L32", "L13")
OTHER = "other"  # a neutral, a residual or a spare input

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "kilo": 1e3, "milli": 1e-3}
_UNIT = re.compile(
    r"(k|m|kilo|milli)?(?:(v|volts?)|(a|amps?|amperes?))\W*(?:ac|pk|peak|prim?(?:ary)?|sec(?:ondary)?)?\W*"
)
_QUANTITY = re.compile(
    r"(?:(voltage|volts?|spannung|tension|v|u)|(current|curr|amps?|strom|courant|i))"
    r"((?:l?[0-9]){1,2}n?|[abcrsty]{1,2}[nge]?[0-9]{0,2}|[0-9][abc]|[ngex][0-9]?)?"
)
_BETWEEN = re.compile(
    r"(?:phase|ph|[uvi])?(?:l?([123])l?([123])|(ab|bc|ca|ba|cb|ac|rs|st|tr|sr|ts|rt|ry|yb|br))\d?"
)
_LETTER = re.compile(r"(?:phase|ph|[uvi])?\d?([abcrsty])[nge]?\d{0,2}")
_DIGIT = re.compile(r"(?:phase|ph|[uvi])?l?([123])[nge0]?")
_INPUT = re.compile(r"(?:ch|chan|channel|ai)?0?(\d)")
_NOT_A_PHASE = re.compile(r"[uvil]?([04ngex]|ne|ng)|3[uvi][0o]|neutral|ground|earth|residual")
_DERIVED = re.compile(r"mag(nitude)?|ang(le)?|rms|thd|freq(uency)?|dc|deg")
_LOOKALIKES = str.maketrans("\u0410\u0412\u0421\u0430\u0432\u0441", "ABCabc")  # Cyrillic
_FOREIGN_UNITS = str.maketrans("\u0432\u0430\u043a\u043c\u4f0f\u5b89\u5343", "vakmvak")  # Cyrillic, Chinese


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
    unit: str | None = None  # as written; empty where volts or amperes are only assumed
    named_quantity: str | None = None  # what the name alone says
    named_phases: tuple[str, ...] = ()  # the same, the likeliest first
    guessed: bool = False  # the phase is from the name alone, or in doubt
    doubt: str = ""  # why the phase may be wrong


def words_of(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.translate(_LOOKALIKES).casefold())


def unit_meaning(unit: str) -> tuple[str, float] | None:
    """The quantity, and the gain to volts or amperes."""
    as_cyrillic = unit.encode("cp1252", errors="replace").decode("cp1251", errors="replace")
    for spelling in (unit, as_cyrillic):
        if match := _UNIT.fullmatch(spelling.strip(" ()[]").lower().translate(_FOREIGN_UNITS)):
            return "voltage" if match[2] else "current", _PREFIXES[match[1] or ""]
    return None


def channel_named(number: int, name: str, unit: str | None = None, phase: str = "") -> Channel:
    """Where a format has no field for the `unit`, it is looked for in the name."""
    bare = name
    if not unit:
        bare, unit = _without_unit(name)
    words = words_of(bare)
    at, match = next(
        ((at, m) for at, word in enumerate(words) if (m := _QUANTITY.fullmatch(word))), (0, None)
    )
    named = match and ("voltage" if match[1] else "current")
    quantity, gain = (unit_meaning(unit) or (None, 1.0)) if unit else (named, 1.0)
    if phase == "_" or any(map(_DERIVED.fullmatch, words)):  # what a relay has computed from its samples
        quantity = named = None
    marks = [*words[at + 1 :], *reversed(words[:at])] if match else words[::-1]
    marks = [word for word in marks if word != "in" or not match]  # an input, not the neutral's current
    own = (match[3] or "") if match else ""
    marks = [own, *marks] if own else marks
    joins = r"l[123]|[abcrst]" if quantity == "voltage" else r"l[123]"
    if len(pair := [word for word in marks[:2] if re.fullmatch(joins, word)]) == 2:
        marks.insert(0, "".join(pair))
    phases = tuple(filter(None, map(_phase, marks))) if not own or _phase(own) else (OTHER,)
    if not quantity and len(words) == 1 and words[0].isdigit():  # an input's number, or a column's
        phases = ()
    stated = _phase("".join(words_of(phase)))
    return Channel(number, name, quantity, stated, gain, unit=unit, named_quantity=named, named_phases=phases)


def with_phases_numbered(channels: Sequence[Channel]) -> list[Channel]:
    """Each with its phase settled, as L1 to L3 or a pair of them.

    B is the third phase beside R and Y, and else the second.
    """
    firsts = [mark for c in channels for mark in (c.phase, *c.named_phases[:1]) if mark and mark != OTHER]
    numbers = str.maketrans("abcrsty", "1331232" if {"r", "y"} <= set("".join(firsts)) else "1231232")

    def numbered(mark: str | None) -> str | None:
        name = "L" + (mark or "").translate(numbers)
        return mark and (name if name in (*PHASES, *SIDES, *REVERSED_SIDES) else OTHER)

    kinds: dict[str | None, list[int]] = {}
    for at, channel in enumerate(channels):
        kinds.setdefault(channel.quantity, []).append(at)
    settled = list(channels)
    for positions in kinds.values():
        peers = [channels[at] for at in positions]
        fields = [numbered(channel.phase) for channel in peers]
        names = [numbered(mark) for mark in _named_phases(peers)]
        if _say_nothing(set(fields), set(names)):
            fields = [None] * len(peers)
        sides = {name for name in names if name in (*SIDES, *REVERSED_SIDES)}
        for at, channel, stated, named in zip(positions, peers, fields, names, strict=True):
            phase, doubt = stated or named, ""
            if stated in PHASES and named in sides and len(sides) > 1 and str(stated)[1] in named:
                phase = named  # a field of one letter cannot say "between two lines"
            elif stated in PHASES and named in PHASES and stated != named and not _input_of(channel):
                doubt = f'"{channel.name}" is {stated} by its phase field, but {named} by its name'
            settled[at] = replace(channel, phase=phase, doubt=doubt, guessed=bool(doubt) or not stated)
    return _without_input_numbers(channels, settled)


def _say_nothing(fields: set[str | None], names: set[str | None]) -> bool:
    """Whether the phase fields are all the same, or some other count, while the names tell the phases."""
    if len(fields) == 1:
        return len(names - {None}) > 1
    return names >= set(PHASES) and not fields >= set(PHASES) and fields.isdisjoint(SIDES + REVERSED_SIDES)


def _named_phases(peers: Sequence[Channel]) -> list[str | None]:
    """What each name says, beside the other names of its quantity."""
    firsts = {channel.named_phases[0] for channel in peers if channel.named_phases}
    pairs = {mark for mark in firsts if len(mark) == 2}
    found = []
    for channel in peers:
        marks = [mark for mark in channel.named_phases if mark != "ac" or len(pairs) > 1]  # else "not DC"
        mark = next(iter(marks), None)
        if mark in pairs and pairs & {"11", "22", "33"}:  # one digit is the bay's, and the other varies
            mark = mark[len({pair[0] for pair in pairs}) == 1]
        if not mark and "b" in firsts and re.search(r"(?i)[(\[]a[)\]]", channel.name):  # not amperes, then
            mark = "a"
        found.append(mark)
    return found


def _input_of(channel: Channel) -> str | None:
    """The number in a name that says nothing else of the phase, as in "CH2 (V)" or "I4"."""
    words = [re.sub(r"^[uvi](?=\d$)", "", word) for word in words_of(channel.name)]
    others = [word for word in words if not _INPUT.fullmatch(word)]
    if len(others) + 1 != len(words) or (channel.named_phases and not all(map(_is_plain, others))):
        return None
    return next(match[1] for match in map(_INPUT.fullmatch, words) if match)


def _is_plain(word: str) -> bool:
    return bool(unit_meaning(word) or ((match := _QUANTITY.fullmatch(word)) and not match[3]))


def _without_input_numbers(written: Sequence[Channel], settled: list[Channel]) -> list[Channel]:
    """An instrument numbers its inputs, and those numbers are phases only if they run from 1 to 3.

    So are those that a voltage and a current share, and those of a name such as U2, unless the currents go on
    counting where the voltages end.
    """
    inputs: dict[str, dict[int, str]] = {"voltage": {}, "current": {}}
    for at, channel in enumerate(written):
        if channel.quantity and not channel.phase and (number := _input_of(channel)):
            inputs[channel.quantity][at] = number
    voltages, currents = (set(numbers.values()) for numbers in inputs.values())
    counts_on = bool(voltages and currents and not voltages & currents)
    for numbers in inputs.values():
        complete = {"1", "2", "3"} <= set(numbers.values())
        for at, number in numbers.items():
            channel = settled[at]
            bare = not channel.named_phases or not channel.named_quantity or channel.name[0].isdigit()
            if complete and bare and number in "123":
                doubt = f'"{channel.name}" is taken for L{number} by its number alone'
                settled[at] = replace(channel, phase=f"L{number}", doubt=doubt)
            elif not complete and (bare or counts_on) and (len(numbers) > 1 or len(voltages) < 3):
                settled[at] = replace(channel, phase=None)
    return settled


def _phase(word: str) -> str | None:
    if _NOT_A_PHASE.fullmatch(word):
        return OTHER
    match = _BETWEEN.fullmatch(word) or _LETTER.fullmatch(word) or _DIGIT.fullmatch(word)
    return "".join(filter(None, match.groups())) if match else None


def _without_unit(name: str) -> tuple[str, str]:
    """A last word "A" or "V" is left in the name, as it may be a phase or the quantity."""
    for match in re.finditer(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        if match[1] in ("A", "a") and re.search(r"(?i)volt|\b[uv]\b", name):
            continue
        if unit_meaning(match[1]) or match[1].lower() in ("%", "pu", "p.u."):
            return name[: match.start()] + name[match.end() :], match[1]
    *others, last = words_of(name) or [""]
    if last == "pu" or (len(last) > 1 and unit_meaning(last) and last != "vac"):
        return " ".join(others), last
    if last == "v" and others and others[-1] not in ("i", "current"):
        return name, last
    if last == "a" and len(others) == 1 and _INPUT.fullmatch(others[0]):
        return others[0], last
    return name, ""

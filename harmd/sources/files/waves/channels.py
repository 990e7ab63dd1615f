"""A record's channels: what their names and units mean, and which of them each meter has.

A channel goes to a meter by the mapping file, by the meter's name in its own, or by its unit and phase.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harmd.core.errors import InputError
from harmd.core.frames import PHASES
from harmd.sources.files.context import Context, MapEntry, listed
from harmd.waveform.readings import EventThresholds
from harmd.waveform.samples import Connection, SampleBlock, Tap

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
    blocks: Callable[[Sequence[int]], Iterator[SampleBlock]]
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


@dataclass(frozen=True)
class _Claim:
    position: int
    channel: Channel
    meter: str | None  # None for a channel that any meter may use
    mapped: bool = False


class Matching:
    """The `connections` of a record's meters, whose taps count the rows of the channels in `positions`.

    Readings get the site's ratios and wiring later, with those of all other sources. For samples that do
    not go that way, `corrected` applies them here.
    """

    def __init__(self, record: Record, context: Context, *, corrected: bool) -> None:
        self.positions: list[int] = []
        self._record, self._context, self._corrected = record, context, corrected
        self._claims = [claim for claim in self._all_claims() if claim.channel.quantity]
        if not self._claims:
            raise InputError(
                f"{record.path}: none of {listed([c.name for c in record.channels])} is known as a "
                "voltage or a current. Name them like v_l1 and i_l1, or give their meaning with --map."
            )
        self.connections = [self._connection(meter) for meter in self._meters()]
        if unused := [c.name for at, c in enumerate(record.channels) if at not in self.positions]:
            self._note(f"channels that are not used: {listed(unused)}")

    def thresholds(self, connection: Connection) -> EventThresholds:
        """For events, in the volts that the connection gives."""
        settings, bus = self._context.settings, self._context.bus_of(connection.meter)
        if not settings or not bus:
            return EventThresholds()
        declared_v = self._context.hookup_of(connection.meter).voltage_read_v(bus)
        return EventThresholds(declared_v, settings.engine.dip_pct, settings.engine.swell_pct)

    def _all_claims(self) -> list[_Claim]:
        claims, entries = [], self._context.mapping.columns
        found: set[str] = set()
        for position, channel in enumerate(self._record.channels):
            own = self._context.mapping.entries_for(channel.name, channel.number - 1)
            found.update(entry.name for entry in own)
            meter = self._meter_in(channel)
            claims += [_Claim(position, _overruled(channel, e), e.meter or meter, mapped=True) for e in own]
            claims += [] if own else [_Claim(position, channel, meter)]
        if absent := [e.name for e in entries if e.name not in found and e.quantity not in ("time", "date")]:
            self._note(f"has no channel {listed(absent)}, which the mapping file names")
        for claim in claims:
            if claim.meter and claim.channel.quantity and self._context.position(claim.meter) is None:
                raise InputError(
                    f'{self._context.options.map}: no party reads a meter "{claim.meter}". '
                    f"The site has {listed(self._context.meters)}."
                )
        return claims

    def _meter_in(self, channel: Channel) -> str | None:
        """The site's meter that a channel's circuit or name has in it; the longest, if several."""
        if not self._context.settings or len(self._context.meters) == 1:
            return None
        text = f" {' '.join(words_of(channel.circuit))} | {' '.join(words_of(channel.name))} "
        spelt = {meter: " ".join(words_of(meter)) for meter in self._context.meters}
        named = [meter for meter, words in spelt.items() if len(words) > 2 and f" {words} " in text]
        return max(named, key=len, default=None)

    def _meters(self) -> list[str]:
        named = list(dict.fromkeys(claim.meter for claim in self._claims if claim.meter))
        if named and not self._context.options.meter:
            return named
        return [self._context.meter_for(self._record.path)]

    def _connection(self, meter: str) -> Connection:
        bus, hookup = self._context.bus_of(meter), self._context.hookup_of(meter)
        voltages, currents = self._candidates(meter, "voltage"), self._candidates(meter, "current")
        lines = PHASES[: bus.phases if bus else 3]
        chosen = [self._only(voltages, (line,)) for line in lines]
        sides = False
        if len(lines) == 3 and sum(map(bool, chosen)) < 2:
            between = [self._only(voltages, names) for names in zip(SIDES, REVERSED_SIDES, strict=True)]
            if sides := sum(map(bool, between)) >= 2:
                chosen = between
        through = [self._only(currents, (line,)) for line in lines]
        if not any((*chosen, *through)):
            raise InputError(
                f"{self._record.path}: no channel is known as a voltage or current of {', '.join(lines)} of "
                f'meter "{meter}". Give the channels\' phases with --map.'
            )
        if sides and bus and bus.wiring != "3-wire":
            raise InputError(
                f"{self._record.path}: its voltages are line to line, which hides the zero sequence. "
                f'Give bus "{bus.name}" wiring = "3-wire".'
            )
        two_cts = sum(map(bool, through)) == 2 and (sides or (bus is not None and bus.wiring == "3-wire"))
        self._describe(meter, chosen, through, sides, two_cts)
        phases = 3 if sides or two_cts else 1 + max(p for p in range(len(lines)) if chosen[p] or through[p])
        voltage = [self._tap(claim, hookup.vt_ratio) for claim in chosen[:phases]]
        current = [self._tap(claim, hookup.ct_ratio) for claim in through[:phases]]
        if not self._corrected:
            two_cts &= not (hookup.missing_ct or hookup.reversed_cts)
            return Connection(
                meter, tuple(voltage), tuple(current), sides and not hookup.line_to_line, two_cts
            )
        for phase, tap in enumerate(current):
            if tap and PHASES[phase] in (hookup.reversed_cts or ()):
                current[phase] = replace(tap, gain=-tap.gain)
            if PHASES[phase] == hookup.missing_ct:
                current[phase], two_cts = None, True
        sides |= bool(hookup.line_to_line) and phases == 3
        return Connection(meter, tuple(voltage), tuple(current), sides, two_cts)

    def _candidates(self, meter: str, quantity: str) -> list[_Claim]:
        """A meter without voltages of its own shares those of its bus. Currents are never shared."""
        claims = [claim for claim in self._claims if claim.channel.quantity == quantity]
        chosen = [claim for claim in claims if claim.meter == meter]
        if not chosen and (quantity == "voltage" or len(self._meters()) == 1):
            chosen = [claim for claim in claims if claim.meter is None]
        if not chosen and quantity == "voltage":
            bus = self._context.bus_of(meter)
            chosen = [claim for claim in claims if self._context.bus_of(claim.meter or "") is bus]
        if any(claim.channel.phase in (*PHASES, *SIDES, *REVERSED_SIDES) for claim in chosen):
            return chosen
        return [replace(c, channel=replace(c.channel, phase="L1")) for c in chosen if not c.channel.phase]

    def _only(self, claims: list[_Claim], phases: Sequence[str]) -> _Claim | None:
        claims = [claim for claim in claims if claim.channel.phase in phases]
        claims = [claim for claim in claims if claim.mapped] or claims
        if len(claims) > 1:
            names, quantity = listed([claim.channel.name for claim in claims]), claims[0].channel.quantity
            raise InputError(
                f"{self._record.path}: any of {names} could be the {quantity} of {phases[0]}. "
                "Name the channels to use, and the meter of each current, in a file given with --map."
            )
        return claims[0] if claims else None

    def _tap(self, claim: _Claim | None, site_ratio: float | None) -> Tap | None:
        if claim is None:
            return None
        channel = claim.channel
        if claim.position not in self.positions:
            self.positions.append(claim.position)
        gain = channel.unit_gain * (channel.ratio if channel.secondary else 1)
        if site_ratio and channel.ratio != 1:
            self._note("the site's transformer ratios take the place of the record's own")
            gain /= channel.ratio
        elif channel.secondary and channel.ratio != 1:
            self._note("its secondary values were made primary with its own ratios")
        gain *= (site_ratio or 1) if self._corrected else 1
        gain *= -1 if channel.phase in REVERSED_SIDES else 1
        return Tap(self.positions.index(claim.position), gain, channel.skew_s)

    def _describe(
        self,
        meter: str,
        voltage: list[_Claim | None],
        current: list[_Claim | None],
        sides: bool,
        two_cts: bool,
    ) -> None:
        parts = [
            f'{claim.channel.quantity} {claim.channel.phase} from "{claim.channel.name}"'
            for claim in (*voltage, *current)
            if claim
        ]
        parts += ["voltages turned to line to neutral"] if sides else []
        parts += ["the third current from the other two"] if two_cts else []
        parts += [] if any(voltage) else ["no voltage, so no angles"]
        parts += [] if any(current) else ["no current"]
        self._note(f'meter "{meter}" has {", ".join(parts)}')

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f"{self._record.path}: {sentence}.")


def _overruled(channel: Channel, entry: MapEntry) -> Channel:
    quantity, gain = unit_meaning(entry.unit or "") or (channel.quantity, channel.unit_gain)
    quantity = entry.quantity or quantity
    quantity = quantity if quantity in ("voltage", "current") else None
    return replace(channel, quantity=quantity, unit_gain=gain, phase=entry.phase or channel.phase)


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

"""A record's channels: which of them each meter has.

A channel goes to a meter by the mapping file, by the meter's name in its own, or by its unit and phase.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from harmd.core.errors import InputError
from harmd.core.frames import PHASES
from harmd.sources.files.context import Context, MapEntry, listed
from harmd.sources.files.waves.meanings import OTHER, REVERSED_SIDES, SIDES, Channel, unit_meaning, words_of
from harmd.sources.files.waves.physics import ChannelSet, findings
from harmd.waveform.readings import EventThresholds
from harmd.waveform.samples import Connection, SampleBlock, SamplePiece, Tap


@dataclass(frozen=True)
class Record:
    """`blocks` takes positions in `channels`, and gives those channels in their own units."""

    path: Path
    start: float  # in seconds since 1970 UTC
    channels: Sequence[Channel]
    blocks: Callable[[Sequence[int]], Iterator[SampleBlock]]
    frequency_hz: float | None = None
    relative: bool = False  # the file itself does not say when it begins
    encoding_guessed: bool = False
    meter: str | None = None  # what the file calls the instrument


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
        self._taken: dict[str, tuple[ChannelSet, ChannelSet]] = {}
        claims = self._all_claims()
        self._claims = [claim for claim in claims if claim.channel.quantity]
        self._check_units(claims)
        if not self._claims:
            raise self._refusal(
                f"none of {listed([c.name for c in record.channels])} is known as a voltage or a current. "
                'Name them like v_l1 and i_l1, or give their meaning with --map, where "#2" is the second'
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

    def check(self, piece: SamplePiece) -> None:
        """Holds the choice of channels against their samples. Raises InputError where those contradict it."""
        for connection in self.connections:
            has_site = self._context.bus_of(connection.meter) is not None
            for finding in findings(connection, piece, *self._taken[connection.meter], has_site=has_site):
                if finding.refuses:
                    raise self._refusal(finding.sentence)
                self._note(finding.sentence)

    def _check_units(self, claims: list[_Claim]) -> None:
        """A quantity is not left out for a unit that is not understood."""
        for quantity in ("voltage", "current"):
            named = [c.channel for c in claims if c.channel.named_quantity == quantity and not c.mapped]
            lost = [channel for channel in named if not channel.quantity and channel.phase != OTHER]
            if lost and not any(claim.channel.quantity == quantity for claim in claims):
                raise self._refusal(
                    f'{listed([channel.name for channel in lost])}: the unit "{lost[0].unit}" is not one of '
                    f'a {quantity} that harmd knows. Give the unit, or quantity = "ignore", with --map'
                )

    def _refusal(self, sentence: str) -> InputError:
        garbled = self._record.encoding_guessed and not sentence.isascii()
        hint = " If the names are garbled, give --encoding, such as cp1251 or gbk." if garbled else ""
        return InputError(f"{self._record.path}: {sentence}.{hint}")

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
        return [self._context.meter_for(self._record.path, self._record.meter)]

    def _connection(self, meter: str) -> Connection:
        bus, hookup = self._context.bus_of(meter), self._context.hookup_of(meter)
        voltages, currents = self._candidates(meter, "voltage"), self._candidates(meter, "current")
        if len(voltages) == len(currents) == 1:
            voltages, currents = self._on_one_phase(voltages[0], currents[0])
        voltages, currents = _with_phase(voltages), _with_phase(currents)
        lines = PHASES[: bus.phases if bus else 3]
        chosen = [self._only(voltages, (line,)) for line in lines]
        sides = False
        if len(lines) == 3 and sum(map(bool, chosen)) < 2:
            between = [self._only(voltages, names) for names in zip(SIDES, REVERSED_SIDES, strict=True)]
            if sides := sum(map(bool, between)) >= 2:
                chosen = between
        through = [self._only(currents, (line,)) for line in lines]
        if not any((*chosen, *through)):
            raise self._refusal(
                f"none of {listed([c.name for c in self._record.channels])} is known as a voltage or "
                f'current of {", ".join(lines)} of meter "{meter}". Give the channels\' phases with --map'
            )
        if sides and bus and bus.wiring != "3-wire":
            raise InputError(
                f"{self._record.path}: its voltages are line to line, which hides the zero sequence. "
                f'Give bus "{bus.name}" wiring = "3-wire".'
            )
        two_cts = sum(map(bool, through)) == 2 and (sides or (bus is not None and bus.wiring == "3-wire"))
        self._describe(meter, chosen, through, sides, two_cts)
        self._taken[meter] = _taken(chosen), _taken(through)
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

    def _on_one_phase(self, *lone: _Claim) -> list[list[_Claim]]:
        """Of a lone voltage and current, the one that names no phase has the other's."""
        voltage, current = (claim.channel for claim in lone)
        phases = {voltage.phase, current.phase} & set(PHASES)
        if len(phases) > 1 and (voltage.guessed or current.guessed):
            raise self._refusal(
                f'its only voltage, "{voltage.name}", seems to be of {voltage.phase}, but its only current, '
                f'"{current.name}", of {current.phase}. Give the phase of each with --map'
            )
        phase = next(iter(phases), None)
        return [[replace(c, channel=replace(c.channel, phase=c.channel.phase or phase))] for c in lone]

    def _candidates(self, meter: str, quantity: str) -> list[_Claim]:
        """A meter without voltages of its own shares those of its bus. Currents are never shared."""
        claims = [claim for claim in self._claims if claim.channel.quantity == quantity]
        chosen = [claim for claim in claims if claim.meter == meter]
        if not chosen and (quantity == "voltage" or len(self._meters()) == 1):
            chosen = [claim for claim in claims if claim.meter is None]
        if not chosen and quantity == "voltage":
            bus = self._context.bus_of(meter)
            chosen = [claim for claim in claims if self._context.bus_of(claim.meter or "") is bus]
        return [claim for claim in chosen if claim.channel.phase != OTHER]

    def _only(self, claims: list[_Claim], phases: Sequence[str]) -> _Claim | None:
        claims = [claim for claim in claims if claim.channel.phase in phases]
        claims = [claim for claim in claims if claim.mapped] or claims
        if len(claims) > 1:
            names, quantity = listed([claim.channel.name for claim in claims]), claims[0].channel.quantity
            raise self._refusal(
                f"any of {names} could be the {quantity} of {phases[0]}. Name the channels to use, with "
                "their phases and the meter of each current, in a file given with --map"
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
        for channel in (claim.channel for claim in (*voltage, *current) if claim):
            if channel.doubt:
                self._note(f"{channel.doubt}. --map overrules that")
            if channel.named_quantity not in (None, channel.quantity):
                self._note(
                    f'"{channel.name}" is a {channel.quantity} by its unit, but a {channel.named_quantity} '
                    "by its name. --map overrules that"
                )

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f"{self._record.path}: {sentence}.")


def _with_phase(claims: list[_Claim]) -> list[_Claim]:
    """Where none names a phase, each could be L1."""
    if any(claim.channel.phase for claim in claims):
        return claims
    return [replace(claim, channel=replace(claim.channel, phase="L1")) for claim in claims]


def _taken(claims: Sequence[_Claim | None]) -> ChannelSet:
    return ChannelSet([claim.channel for claim in claims if claim])


def _overruled(channel: Channel, entry: MapEntry) -> Channel:
    quantity, gain = unit_meaning(entry.unit or "") or (channel.quantity, channel.unit_gain)
    quantity = entry.quantity or quantity
    quantity = quantity if quantity in ("voltage", "current") else None
    if entry.phase:
        channel = replace(channel, phase=entry.phase, guessed=False, doubt="")
    return replace(
        channel, quantity=quantity, unit_gain=gain, unit=entry.unit or channel.unit, named_quantity=None
    )

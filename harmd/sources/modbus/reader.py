"""Takes one sound reading from one meter.

Modbus gives registers and no promise about them, so a reading has to pass three tests:

- The map is right. If the values cannot be those of a live bus, the usual mistakes are tried in turn.
- The values are new. A meter that has not refreshed gives nothing, and a frozen one is refused.
- Its parts are of one refresh. If not, it is flagged as torn.
"""

import math
import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from harmd.config.meters import ModbusMeter
from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import Flag, Frames
from harmd.sources.modbus.codec import Codec, Decoded
from harmd.sources.modbus.link import ILLEGAL_ADDRESS, Link, PollError
from harmd.sources.modbus.phase_angles import with_phase_angles
from harmd.sources.modbus.profile import ADDRESSES, Profile

TRIES = 3  # at reading between two refreshes; a meter that is faster than that gives torn readings
PROOFS = 3  # sound readings in a row that clear a map after an impossible one, as one may be chance
FROZEN_S = 90  # longer than the slowest refresh that a meter's manual was found to allow, which is 60 s
DIAGNOSIS_KEEPS_S = 300  # trying other maps takes several polls' time from the line

LOWEST_HZ, HIGHEST_HZ = 45, 65
LEAST_LIVE_V = 0.1  # low enough for a meter that gives kilovolts

VOLTAGE_FLOOR, CURRENT_FLOOR = 0.001, 0.003  # of the fundamental: twice the error of IEC 61000-4-7 class I
LEAST_COHERENCE = 0.8  # |P + jQ| may be this much of V I, as a subgroup's rms holds more than its own line
HISTORY, LEAST_HISTORY = 32, 8  # readings from which a value's usual scatter is taken
SCATTERS = 6  # times its median move: 4 standard deviations, so that noise alone seldom tears a reading


class MeterReader:
    """Knows a meter's map, and which of its readings was seen last."""

    def __init__(self, meter: ModbusMeter, profile: Profile, phases: int | None = None) -> None:
        if meter.clock == "meter" and profile.clock is None:
            raise InputError('clock = "meter" needs a profile with a clock register; use "host"')
        self.meter = meter
        self._codec = Codec(profile, meter.orders, phases)
        self._registers = np.zeros(self._codec.size, np.uint16)
        self._marks_readings = profile.clock is not None and profile.clock.holds == "reading-time"
        self._stamps = meter.clock == "meter" or (meter.clock is None and self._marks_readings)
        if not self._stamps and (meter.time_zone or meter.clock_offset_s):
            raise InputError(
                "its readings carry this computer's time, which needs no time_zone or clock_offset_s; "
                "remove those"
            )
        self._phases = phases
        self._tearing = _TornReadTest(meter.torn_pct)
        self._proofs_due = 1
        self._cause, self._diagnosed = "", -math.inf
        self._last_mark = math.nan
        self._values, self._changed = b"", 0.0  # the last reading's, and when they were new

    def reads_like(self, other: "MeterReader") -> bool:
        is_alike = self.meter == other.meter and self._phases == other._phases
        return is_alike and self._codec.profile == other._codec.profile

    async def read(self, link: Link, host_time: float) -> Frames | None:
        """None if the meter has nothing new. Raises PollError, which names a wrong map's likely cause."""
        try:
            return await self._read(link, host_time)
        except PollError as error:
            if error.reason != "implausible" and error.exception != ILLEGAL_ADDRESS:
                raise
            if time.monotonic() - self._diagnosed > DIAGNOSIS_KEEPS_S:
                self._diagnosed = time.monotonic()
                self._cause = await _likely_cause(self.meter, self._codec.profile, self._phases, link)
            raise PollError(error.reason, f"{error}. {self._cause}") from None

    async def probe(self, link: Link, timeout_s: float) -> None:
        """Raises PollError unless the meter answers one read in that time."""
        hurried = self.meter.model_copy(update={"timeout_s": timeout_s})
        await link.fetch(hurried, self._codec.profile.function_code, self._codec.reads[:1], self._registers)

    async def _read(self, link: Link, host_time: float) -> Frames | None:
        mark = await self._clock(link) if self._marks_readings or self._stamps else host_time
        if mark == self._last_mark:
            return None
        flags = 0
        if self._marks_readings:
            mark, flags = await self._fetch_between_refreshes(link, mark)
        else:
            await self._fetch(link, self._codec.reads)
        decoded = self._decode(mark if self._stamps else host_time, flags)
        if not self._map_is_proven(decoded):
            return None
        _refuse_wrong_ratios(decoded, self._codec.profile)
        frames = decoded.frames
        self._refuse_the_frozen(frames)
        if not self._marks_readings and self._tearing.is_torn(frames, await self._read_again(link)):
            frames.flags[:] |= Flag.TORN
        self._last_mark = mark
        return frames if decoded.line_v is None else with_phase_angles(frames, decoded.line_v)

    async def _read_again(self, link: Link) -> Frames | None:
        """None if the meter has not refreshed since the first read.

        Floats never repeat on a live bus, so unchanged ones show that. Coarser numbers may well repeat.
        """
        profile, reads = self._codec.profile, self._codec.reads
        if len(reads) == 1:
            return None
        first = self._registers[reads[0].start : reads[0].stop]
        before = first.copy()
        await self._fetch(link, reads[:1])
        floats = all((block.type or profile.type).startswith("float") for block in profile.v_rms)
        if floats and np.array_equal(before, first):
            return None
        await self._fetch(link, reads[1:])
        return self._decode(0, 0).frames

    async def _fetch_between_refreshes(self, link: Link, mark: float) -> tuple[float, int]:
        for _ in range(TRIES):
            before = mark
            await self._fetch(link, self._codec.reads)
            if (mark := await self._clock(link)) == before:
                return before, 0
        return before, Flag.TORN

    async def _fetch(self, link: Link, reads: list[range]) -> None:
        await link.fetch(self.meter, self._codec.profile.function_code, reads, self._registers)

    async def _clock(self, link: Link) -> float:
        await self._fetch(link, self._codec.clock_reads)
        if math.isnan(clock := self._codec.time(self._registers)):
            raise PollError("no-value", "the clock register is empty: the meter has no reading yet")
        return clock

    def _decode(self, stamp: float, flags: int) -> Decoded:
        try:
            return self._codec.decode(self._registers, self.meter.name, stamp, flags)
        except InputError as error:
            self._proofs_due = PROOFS
            raise PollError("implausible", str(error)) from None

    def _refuse_the_frozen(self, frames: Frames) -> None:
        """A gateway may serve a lost meter's last values for ever. Only a dead bus truly stands still."""
        values, now = frames.voltage.tobytes() + frames.current.tobytes(), time.monotonic()
        if values != self._values or not (np.abs(frames.voltage) >= LEAST_LIVE_V).any():
            self._values, self._changed = values, now
        elif now - self._changed > FROZEN_S:
            raise PollError(
                "frozen",
                f"no voltage or current has changed in over {FROZEN_S:g} s; check that the meter is "
                "measuring, and that its gateway is not serving stored values",
            )

    def _map_is_proven(self, decoded: Decoded) -> bool:
        """Once it is, an odd frequency or voltage is an outage, and the engine has to see those."""
        if np.isnan(decoded.frames.voltage).all() and np.isnan(decoded.frames.current).all():
            raise PollError("no-value", 'every value is marked "no value"; check the meter\'s wiring mode')
        if self._proofs_due:
            if cause := _why_implausible(decoded, self._codec.profile):
                raise PollError("implausible", cause)
            self._proofs_due -= 1
        return not self._proofs_due


def _refuse_wrong_ratios(decoded: Decoded, profile: Profile) -> None:
    """Where a meter says which side of its transformers it gives, the ratios must count exactly once."""
    if decoded.primary == 0 and profile.ct_ratio is None:
        raise PollError(
            "ratios",
            "the meter gives secondary values; state its ct_ratio (1 if it has no CTs) and any vt_ratio, "
            "or set the meter to give primary values",
        )
    if decoded.primary > 0 and ((profile.ct_ratio or 1) != 1 or (profile.vt_ratio or 1) != 1):
        raise PollError(
            "ratios",
            "the meter gives primary values, so ct_ratio and vt_ratio would count twice; remove them, "
            "or set the meter to give secondary values",
        )


def _why_implausible(decoded: Decoded, profile: Profile) -> str | None:
    """Why a reading does not look like one of a live bus, if it does not."""
    voltage = np.abs(decoded.frames.voltage[0])
    if profile.frequency and not LOWEST_HZ <= decoded.frequency_hz <= HIGHEST_HZ:
        return f"the frequency reads {decoded.frequency_hz:g} Hz"
    if not (live := voltage[:, 0] >= LEAST_LIVE_V).any():
        return f"the fundamental voltage reads {voltage[0, 0]:.3g} V"
    if (voltage[live, 1:] > voltage[live, :1]).any():
        return "a voltage harmonic reads more than the fundamental"
    if decoded.vanishing:
        return "a value is too small to have been measured"
    return None


async def _likely_cause(meter: ModbusMeter, profile: Profile, phases: int | None, link: Link) -> str:
    """Reads the meter by the maps that differ from `profile` in one usual way, and says which make sense."""
    causes = [
        cause
        for cause, change in _usual_faults(profile)
        if await _makes_sense(meter, profile.model_copy(update=change), phases, link)
    ]
    if not causes:
        return (
            "Neither another address_base nor another word_order makes sense of it: unless the bus is dead, "
            "check that the profile is this meter's"
        )
    if len(causes) == 1:
        return f"Most likely {causes[0]}"
    # A float with its neighbour's low word is still within 1 % of the truth, so the values cannot decide.
    return f"Either {', or '.join(causes)}. The wrong choice is up to 1 % out, so ask the meter's manual"


def _usual_faults(profile: Profile) -> Iterator[tuple[str, dict[str, object]]]:
    for base in (profile.address_base - 1, profile.address_base + 1):
        yield f"the map is off by one register (set address_base = {base})", {"address_base": base}
    order = "low-first" if profile.word_order == "high-first" else "high-first"
    yield f'the words are swapped (set word_order = "{order}")', {"word_order": order}
    swap = not profile.swap_bytes
    yield f"the bytes are swapped (set swap_bytes = {str(swap).lower()} in the profile)", {"swap_bytes": swap}


async def _makes_sense(meter: ModbusMeter, profile: Profile, phases: int | None, link: Link) -> bool:
    codec = Codec(profile, meter.orders, phases)
    if min(read.start for read in codec.reads) < 0 or codec.size > ADDRESSES:
        return False
    registers = np.zeros(codec.size, np.uint16)
    try:
        await link.fetch(meter, profile.function_code, codec.reads, registers)
        return _why_implausible(codec.decode(registers, meter.name, 0), profile) is None
    except (InputError, PollError):
        return False


class _TornReadTest:
    """For a meter that does not say when it refreshes: whether values moved materially between two reads.

    A fast meter's last bits always move, so equality cannot be the test.
    """

    def __init__(self, tolerance_pct: float) -> None:
        self._tolerance = tolerance_pct / 100
        self._moves, self._mismatches = _Scatter(), _Scatter()

    def is_torn(self, reading: Frames, again: Frames | None) -> bool:
        """`again` was read straight after `reading`, and is None if the meter had not refreshed."""
        volts, amperes = np.abs(reading.voltage), np.abs(reading.current)
        allowed = [self._allowed(volts, VOLTAGE_FLOOR), self._allowed(amperes, CURRENT_FLOOR)]
        torn = False
        if reading.power is not None:
            allowed.append(allowed[0] * amperes + allowed[1] * volts)
            apparent, product = np.abs(reading.power), volts * amperes
            mismatch = np.maximum(np.maximum(apparent - product, LEAST_COHERENCE * product - apparent), 0)
            torn = self._mismatches.stands_out(mismatch, allowed[2])
        if again is not None:
            torn |= self._moves.stands_out(np.abs(_values(again) - _values(reading)), np.array(allowed))
        return torn

    def _allowed(self, rms: Reals, floor: float) -> Reals:
        return self._tolerance * rms + floor * np.nan_to_num(rms[..., :1])


class _Scatter:
    """Tells discrepancies from those that a meter always shows, such as an idle feeder's noise."""

    def __init__(self) -> None:
        self._past: deque[Reals] = deque(maxlen=HISTORY)

    def stands_out(self, discrepancy: Reals, allowed: Reals) -> bool:
        beyond = discrepancy > allowed
        if beyond.any() and len(self._past) >= LEAST_HISTORY:
            beyond &= discrepancy > SCATTERS * np.median(self._past, axis=0)
        self._past.append(np.nan_to_num(discrepancy))
        return bool(beyond.any())


def _values(frames: Frames) -> Phasors:
    return np.array([part for part in (frames.voltage, frames.current, frames.power) if part is not None])

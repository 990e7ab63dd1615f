"""Takes one reading from one meter."""

import math
import time

import numpy as np

from harmd.config.meters import ModbusMeter
from harmd.engine.frames import Flag, Frames
from harmd.errors import InputError
from harmd.sources.modbus.codec import Codec, Decoded
from harmd.sources.modbus.diagnosis import LEAST_LIVE_V, doubt_about, likely_cause
from harmd.sources.modbus.link import ILLEGAL_ADDRESS, Link, PollError
from harmd.sources.modbus.profile import Profile
from harmd.sources.modbus.tearing import Tearing

TRIES = 3  # at reading between two refreshes; a meter that is faster than that gives torn readings
PROOFS = 3  # sound readings in a row that clear a map after an impossible one, as one may be chance
FROZEN_S = 90  # longer than the slowest refresh that a meter's manual was found to allow, which is 60 s
DIAGNOSIS_KEEPS_S = 300  # trying other maps takes several polls' time from the line


class Reader:
    """Knows a meter's map, and which of its readings was seen last."""

    def __init__(self, meter: ModbusMeter, profile: Profile, phases: int | None = None) -> None:
        if meter.clock == "meter" and profile.clock is None:
            raise InputError('clock = "meter" needs a profile with a clock register; use "host"')
        self.meter = meter
        self._codec = Codec(profile, meter.orders, phases)
        self._registers = np.zeros(self._codec.size, np.uint16)
        self._marks_readings = profile.clock is not None and profile.clock.holds == "reading-time"
        self._stamps = meter.clock == "meter" or (meter.clock is None and self._marks_readings)
        self._phases = phases
        self._tearing = Tearing(meter.torn_pct)
        self._proofs_due = 1
        self._cause, self._diagnosed = "", -math.inf
        self._last_mark = math.nan
        self._clock_words, self._clock_time = b"", math.nan  # most reads of the clock find it unchanged
        self._values, self._changed = b"", 0.0  # the last reading's, and when they were new

    async def read(self, link: Link, host_time: float) -> Frames | None:
        """None if the meter has nothing new. Raises PollError, which names a wrong map's likely cause."""
        try:
            return await self._read(link, host_time)
        except PollError as error:
            if error.reason != "implausible" and error.exception != ILLEGAL_ADDRESS:
                raise
            if time.monotonic() - self._diagnosed > DIAGNOSIS_KEEPS_S:
                self._diagnosed = time.monotonic()
                self._cause = await likely_cause(self.meter, self._codec.profile, self._phases, link)
            raise PollError(error.reason, f"{error}. {self._cause}") from None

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
        frames = decoded.frames
        self._refuse_the_frozen(frames)
        if not self._marks_readings and self._tearing.is_torn(frames, await self._read_again(link)):
            frames.flags[:] |= Flag.TORN
        self._last_mark = mark
        return frames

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
        (read,) = self._codec.clock_reads
        if (words := self._registers[read.start : read.stop].tobytes()) != self._clock_words:
            self._clock_words, self._clock_time = words, self._codec.time(self._registers)
        if math.isnan(self._clock_time):
            raise PollError("no-value", "the clock register is empty: the meter has no reading yet")
        return self._clock_time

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
            if doubt := doubt_about(decoded, self._codec.profile):
                raise PollError("implausible", doubt)
            self._proofs_due -= 1
        return not self._proofs_due

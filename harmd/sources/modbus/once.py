"""Reads a meter once, for commissioning."""

import math
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from harmd.config.meters import ModbusMeter
from harmd.engine.frames import Frames
from harmd.sources.correction import correct
from harmd.sources.modbus.link import PollError
from harmd.sources.modbus.profile import meter_profile
from harmd.sources.modbus.reader import Reader
from harmd.sources.modbus.source import link_to


@dataclass(frozen=True, slots=True)
class Sample:
    """A reading as the engine would get it. What the profile has no register for is NaN."""

    frames: Frames
    frequency_hz: float
    clock_ahead_s: float  # of the host's
    took_s: float


async def read_once(meter: ModbusMeter, phases: int | None = None) -> Sample:
    """Raises InputError for wrong settings, and PollError, with the likely cause, for a failed reading."""
    profile = meter_profile(meter)
    reader = Reader(meter, profile, phases)
    with closing(link_to(meter)) as link:
        began, frames = time.monotonic(), None
        while frames is None:
            frames = await reader.read(link, time.time())
        took_s, ahead_s = time.monotonic() - began, math.nan
        with suppress(PollError):  # a clock that readings do not need is no reason to fail
            ahead_s = await reader.meter_time(link) - time.time()
    return Sample(correct(frames, profile), reader.frequency_hz, ahead_s, took_s)

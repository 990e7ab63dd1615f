"""Tells a wrong register map from a right one, and finds what is likely to be wrong with it."""

from collections.abc import Iterator

import numpy as np

from harmd.config.meters import ModbusMeter
from harmd.errors import InputError
from harmd.sources.modbus.codec import Codec, Decoded
from harmd.sources.modbus.link import Link, PollError
from harmd.sources.modbus.profile import ADDRESSES, Profile

LOWEST_HZ, HIGHEST_HZ = 45, 65
LEAST_LIVE_V = 0.1  # low enough for a meter that gives kilovolts


def doubt_about(decoded: Decoded, profile: Profile) -> str | None:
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


async def likely_cause(meter: ModbusMeter, profile: Profile, phases: int | None, link: Link) -> str:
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
        return doubt_about(codec.decode(registers, meter.name, 0), profile) is None
    except (InputError, PollError):
        return False

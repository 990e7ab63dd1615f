"""Readings across a refresh, from meters that do not say when they refresh."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from harmd.config.meters import ModbusMeter
from harmd.core.frames import Flag
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.link import link_to
from harmd.sources.modbus.profile import load_profile
from harmd.sources.modbus.reader import MeterReader
from tests.servers import HOST
from tests.sources.support import Gateway, encode_registers, readings

BEFORE = readings()
MAKES = pytest.mark.parametrize("name", ["sicam-q100", "pm8000", "umg-512"])


def after(current_factor):
    return replace(BEFORE, voltage=BEFORE.voltage * 1.0001, current=BEFORE.current * current_factor)


async def flags_of(name, shown, polls=1):
    """`shown` gives the reading in the registers, from the number of requests so far."""
    profile = load_profile(name)

    class Refreshing(Gateway):
        async def answer(self, *request):
            self.devices[1] = encode_registers(profile, shown(len(self.requests)))
            return await super().answer(*request)

    async with Refreshing({}) as gateway:
        meter = ModbusMeter(name="m", host=HOST, port=gateway.port, profile=name, orders=(5, 7), timeout_s=30)
        reader = MeterReader(meter, profile)
        with closing(link_to(meter)) as link:
            return [(await reader.read(link, time)).flags[0] for time in range(polls)]


@MAKES
async def test_a_load_step_between_any_two_reads_never_passes_for_one_reading(name):
    codec = Codec(load_profile(name), [5, 7])
    old, new = codec.encode(BEFORE), codec.encode(after(1.3 * np.exp(0.4j)))
    changed = [
        at for at, read in enumerate(codec.reads) if np.ptp([old[read][0::2], new[read][0::2]], 0).max() > 1
    ]
    for last in range(changed[0] + 1, changed[-1] + 1):
        stepped = after(1.3 * np.exp(0.4j))
        flags = await flags_of(
            name, lambda asked, last=last, new=stepped: BEFORE if asked <= last else new, 2
        )
        assert flags == [Flag.TORN, 0], last


@MAKES
async def test_a_meter_that_refreshes_at_every_read_on_a_steady_bus_is_not_torn(name):
    def fluctuating(asked):
        return replace(BEFORE, voltage=BEFORE.voltage * (1 + 1e-5 * asked))

    assert await flags_of(name, fluctuating, 3) == [0, 0, 0]


async def test_powers_that_exceed_voltage_times_current_are_torn():
    mixed = replace(BEFORE, detail=load_profile("umg-512").detail)
    mixed = replace(mixed, power=1.5 * BEFORE.voltage * BEFORE.current.conj())
    assert await flags_of("umg-512", lambda _: mixed) == [Flag.TORN]

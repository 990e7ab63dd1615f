"""What answers at an address, and the settings that read it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from harmd.commands.init.addresses import MeterAddress
from harmd.commands.init.profiles import ProfileFit, fitting_profiles
from harmd.config.meters import MeterSettings, ModbusMeter
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Detail
from harmd.sources.modbus.link import PollError
from harmd.sources.modbus.profile import meter_profile

GIVES = {
    Detail.PHASORS: "angles",
    Detail.POWERS: "P and Q for each order",
    Detail.MAGNITUDES: "magnitudes only",
}
ANY_PROFILE = "harmd-g4430"  # a Modbus meter's settings need one before it is known


@dataclass(frozen=True)
class FoundMeter:
    """One way to read a device."""

    meter: MeterSettings
    label: str  # what chooses it, after the address
    detail: Detail
    frequency_hz: float  # NaN if the device does not say
    between_lines: bool
    reason: str


async def identify_all(addresses: Sequence[MeterAddress]) -> list[list[FoundMeter]]:
    """For each address, one way to read it, or several that contradict each other.

    Raises InputError before anything is contacted, and RunError with every address that gave nothing.
    """
    lines: dict[str, asyncio.Lock] = {}  # a serial port or a gateway may take only one client
    waiting = []
    for address, meter in zip(addresses, modbus_meters(addresses), strict=True):
        waiting.append(_identify(address, meter, lines.setdefault(meter.line, asyncio.Lock())))
    outcomes = await asyncio.gather(*waiting)
    if failures := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        raise RunError("\n".join([*failures, "Nothing was written."]))
    return [outcome for outcome in outcomes if not isinstance(outcome, str)]


def modbus_meters(addresses: Sequence[MeterAddress]) -> list[ModbusMeter]:
    """Raises InputError for a wrong key, and for a device that is given twice."""
    meters: dict[tuple[str, int], ModbusMeter] = {}
    for address in addresses:
        meter = address.meter("modbus", profile=ANY_PROFILE)
        assert isinstance(meter, ModbusMeter)
        if "profile" in address.keys:
            meter_profile(meter)
        elif meter.profile_options:
            raise InputError(f'"{address.typed}": profile_options needs a profile. Add ,profile=NAME.')
        if (other := meters.setdefault((meter.line, meter.device_id), meter)) is not meter:
            raise InputError(f'"{address.typed}" is the address of "{other.name}" too. Give each meter once.')
    return list(meters.values())


async def _identify(address: MeterAddress, meter: ModbusMeter, line: asyncio.Lock) -> list[FoundMeter] | str:
    """Or why nothing was found."""
    try:
        async with line:
            return await _over_modbus(meter, "profile" in address.keys)
    except PollError as error:
        return f'"{address.typed}" gives no harmonics.\n  Modbus: {error}'


async def _over_modbus(meter: ModbusMeter, as_stated: bool) -> list[FoundMeter]:
    fits = await fitting_profiles(meter, as_stated=as_stated)
    best = fits[0]
    rivals: list[ProfileFit] = []
    for fit in fits:
        # A meter with a neutral has voltages between lines too, which contradict nothing.
        if fit.profile.line_to_line == best.profile.line_to_line and not any(map(fit.agrees_with, rivals)):
            rivals.append(fit)
    reason = "as given" if as_stated else "its values are those of a live bus"
    alike = [f for f in fits if f.worth == best.worth and f.meter.profile != best.meter.profile]
    if alike and len(rivals) == 1:
        names = " and ".join(dict.fromkeys(str(fit.meter.profile) for fit in alike))
        reason += f"; {names} reads the same values, so the registers do not tell the model"
    return [
        FoundMeter(
            fit.meter,
            fit.label,
            fit.profile.detail,
            fit.decoded.frequency_hz,
            bool(fit.profile.line_to_line),
            reason,
        )
        for fit in rivals
    ]

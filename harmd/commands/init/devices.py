"""What answers at an address, and the settings that read it."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from harmd.commands.init.addresses import SOURCES, MeterAddress
from harmd.commands.init.profiles import ProfileFit, fitting_profiles
from harmd.config.meters import MeterSettings, MmsMeter, ModbusMeter
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Detail
from harmd.sources.iec61850 import library
from harmd.sources.iec61850.mms_nodes import DELTA, MEAN
from harmd.sources.iec61850.mms_source import probe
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


@dataclass
class AddressOutcome:
    """What one address gave."""

    address: MeterAddress
    ways: list[FoundMeter] = field(default_factory=list)  # several, where only the user can choose
    faults: list[str] = field(default_factory=list)  # one for each protocol that gave nothing
    untried: str = ""  # why IEC 61850 was not tried, where it would have been


async def identify_all(addresses: Sequence[MeterAddress]) -> list[AddressOutcome]:
    """Raises InputError before anything is contacted, and RunError with every address that gave nothing."""
    candidates = [_candidates(address) for address in addresses]
    _refuse_repeats(addresses, candidates)
    turns = defaultdict[str, asyncio.Lock](asyncio.Lock)  # a serial port or a gateway may take one client
    findings = await asyncio.gather(
        *(_identify(address, meters, turns) for address, meters in zip(addresses, candidates, strict=True))
    )
    if failures := [
        "\n  ".join(filter(None, [f'"{each.address.typed}" gives no harmonics.', *each.faults, each.untried]))
        for each in findings
        if not each.ways
    ]:
        raise RunError("\n".join([*failures, "Nothing was written."]))
    return findings


def _candidates(address: MeterAddress) -> list[ModbusMeter | MmsMeter]:
    """One for each source that has all the address's keys. So a device id rules out IEC 61850."""
    meters, errors = [], []
    for source in [str(address.keys["source"])] if "source" in address.keys else SOURCES:
        try:
            meters.append(address.meter(source, **({"profile": ANY_PROFILE} if source == "modbus" else {})))
        except InputError as error:
            errors.append(error)
    if not meters:
        is_mms = any(
            key in MmsMeter.model_fields and key not in ModbusMeter.model_fields for key in address.keys
        )
        raise errors[-1 if is_mms else 0]
    if isinstance(first := meters[0], ModbusMeter):
        if "profile" in address.keys:
            meter_profile(first)
        elif first.profile_options:
            raise InputError(f'"{address.typed}": profile_options needs a profile. Add ,profile=NAME.')
    return [meter for meter in meters if isinstance(meter, ModbusMeter | MmsMeter)]


def _refuse_repeats(
    addresses: Sequence[MeterAddress], candidates: Sequence[Sequence[ModbusMeter | MmsMeter]]
) -> None:
    names: dict[tuple[str, object], str] = {}
    for address, (meter, *_) in zip(addresses, candidates, strict=True):
        place = meter.line, meter.device_id if isinstance(meter, ModbusMeter) else meter.node
        if (other := names.setdefault(place, meter.name)) != meter.name:
            raise InputError(
                f'"{address.typed}" is the address of "{other}" too. Give each meter once; for the meters of '
                "one device, add @DEVICE_ID or ,node=NODE."
            )


async def _identify(
    address: MeterAddress, meters: Sequence[ModbusMeter | MmsMeter], turns: Mapping[str, asyncio.Lock]
) -> AddressOutcome:
    """Where both protocols give harmonics, the one that gives more of each is taken, or else Modbus."""
    finding = AddressOutcome(address)
    for meter in meters:
        if finding.ways and "port" in address.keys:  # a port speaks one protocol
            break
        try:
            async with turns[meter.line]:
                if isinstance(meter, ModbusMeter):
                    ways = await _over_modbus(meter, "profile" in address.keys)
                elif untried := _why_no_mms():
                    finding.untried, ways = untried, []
                else:
                    ways = await _over_mms(meter)
        except PollError as error:
            finding.faults.append(f"{'Modbus' if isinstance(meter, ModbusMeter) else 'IEC 61850'}: {error}")
        else:
            finding.ways = max(finding.ways, ways, key=lambda each: max((w.detail for w in each), default=-1))
    return finding


def _why_no_mms() -> str:
    try:
        library.require()
    except InputError as error:
        return f"IEC 61850 was not tried. {error}"
    return ""


async def _over_mms(meter: MmsMeter) -> list[FoundMeter]:
    """One for each node that gives a reading. Means over time count only where there is nothing else."""
    offer = await probe(meter)
    usable = [node for node in offer.nodes if not node.lack and meter.node in (None, node.reference)]
    ways, faults = [], []
    for node in [node for node in usable if node.method != MEAN] or usable:
        keys = {"node": node.reference} | ({"line_to_line": True} if node.kind is DELTA else {})
        one = meter.model_copy(update=keys)
        its = offer if offer.reading is not None else await probe(one)
        if its.reading is None:
            faults.append(its.fault or f"{node.reference} has no reading yet")
            continue
        label, hertz = f"source=iec61850,node={node.reference}", its.nominal_hz or math.nan
        reason = "the node has the harmonics of both voltage and current"
        ways.append(FoundMeter(one, label, its.reading.detail, hertz, bool(one.line_to_line), reason))
    if not ways:
        raise PollError("model", "; ".join(faults) or offer.fault)
    return ways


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

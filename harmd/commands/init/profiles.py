"""Which of the shipped profiles a Modbus meter has.

Many meters answer a read of any register, so an answer proves nothing. A profile fits only if the values that
it gives can be those of a live bus. All profiles are decoded from one copy of the registers, so two that fit
and yet disagree do so because of their maps, and not because the load changed.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from harmd.config.meters import ModbusMeter
from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.core.frames import Detail
from harmd.sources.modbus.codec import Codec, Decoded, Registers
from harmd.sources.modbus.link import Link, PollError, link_to
from harmd.sources.modbus.profile import ADDRESSES, Profile, meter_profile, shipped_profiles

# The options that show in the values. A sign or an angle convention does not, until loads have switched.
OPTIONS = (
    (),
    ("to-order-31",),
    ("percent-voltages",),
    ("own-phase-angles",),
    ("three-wire",),
    ("three-wire", "percent-voltages"),
    ("three-wire-to-order-31",),
)
SINGLE_READS = "listed-registers-only"  # hundreds of them, so it is tried only where the others are refused
FIRST_READING_S = 3.5  # a meter that has just started has its first 3 s value by then

NEAR_HZ = 0.06  # EN 50160 allows the frequency 6 % below nominal
LOWEST_V = 40  # below any VT's secondary
LIKE_SIZE = 0.8  # the smallest live phase over the largest, as each is within 10 % of nominal
DEAD_PU = 0.05  # of L1: a phase that is not connected
LEAST_THD, MOST_THD = 0.001, 0.25  # cleaner than any public network; three times the limit of EN 50160
NEAR_DEG = 15  # an unbalance of 10 % turns a phase by less
POWER_MISFIT = 0.5  # of V I: loose, as the load may step between the reads of the current and the power
IDLE_A = 1  # an open feeder reads noise as its current, and no power to match
AGREEMENT = 0.05  # two maps of one meter differ by less, as where one takes the fundamental from the total


@dataclass(frozen=True)
class ProfileFit:
    meter: ModbusMeter
    profile: Profile
    decoded: Decoded

    @property
    def label(self) -> str:
        """As it is written after an address."""
        options = "+".join(self.meter.profile_options)
        return f"profile={self.meter.profile}" + (f",profile_options={options}" if options else "")

    @property
    def volts(self) -> Reals:
        """L1's, by order."""
        return np.asarray(np.nan_to_num(np.abs(self.decoded.frames.voltage[0, 0])))

    @property
    def worth(self) -> tuple[bool, Detail, int, int]:
        """More is better: voltages to neutral, angles, orders with a value, and then no orders without."""
        given = np.count_nonzero(self.volts)
        return not self.profile.line_to_line, self.profile.detail, int(given), -len(self.volts)

    def agrees_with(self, other: "ProfileFit") -> bool:
        orders = self.decoded.frames.orders, other.decoded.frames.orders
        _, ours, theirs = np.intersect1d(*orders, return_indices=True)
        sizes = [(v[0], np.linalg.norm(v[1:])) for v in (self.volts[ours], other.volts[theirs])]
        return bool(np.allclose(sizes[0], sizes[1], rtol=AGREEMENT))


async def fitting_profiles(meter: ModbusMeter, *, as_stated: bool) -> list[ProfileFit]:
    """The best first, and of equals the one with the plainest options. Raises PollError if none fits.

    A profile that the user has stated need only be readable: the source that polls it has tests of its own.
    """
    with closing(link_to(meter)) as link:
        copy = _RegisterCopy(link)
        fits, faults = await _try_profiles(meter, copy, as_stated)
        if not fits and copy.is_starting:
            await asyncio.sleep(FIRST_READING_S)
            fits, faults = await _try_profiles(meter, copy := _RegisterCopy(link), as_stated)
    if fits:
        return sorted(fits, key=lambda fit: (fit.worth, -len(fit.label)), reverse=True)
    if as_stated or all(fault.reason == "timeout" for fault in faults.values()):
        raise next(iter(faults.values()))
    causes = "".join(
        f"\n    {name}: {fault if fault.reason == 'implausible' else 'its registers are not there'}"
        for name, fault in faults.items()
    )
    raise PollError(
        "implausible",
        "it answers, but no shipped profile gives the values of a live bus. If the bus is live, write a "
        f"profile and add ,profile=FILE.toml to the address.{causes}",
    )


async def _try_profiles(
    meter: ModbusMeter, copy: "_RegisterCopy", as_stated: bool
) -> tuple[list[ProfileFit], dict[str, PollError]]:
    """With the fault of each profile that does not fit, as it is without options."""
    read: list[tuple[ModbusMeter, Profile, Codec]] = []
    faults: dict[str, PollError] = {}
    for ways in [[(meter, meter_profile(meter))]] if as_stated else _variants(meter):
        for variant, profile in ways:
            codec = Codec(profile)
            if (fault := await copy.fetch(variant, codec)) is None:
                read.append((variant, profile, codec))
                break
            faults.setdefault(str(variant.profile), fault)
    fits, senseless = [], dict[str, PollError]()
    for variant, profile, codec in read:
        try:
            decoded = codec.decode(copy.registers[profile.function_code], meter.name, 0)
            cause = None if as_stated and not copy.is_starting else why_senseless(decoded, profile)
        except InputError as error:
            cause = str(error)
        if cause:
            senseless.setdefault(str(variant.profile), PollError("implausible", cause))
        else:
            fits.append(ProfileFit(variant, profile, decoded))
    return fits, faults | senseless


def _variants(meter: ModbusMeter) -> Iterator[list[tuple[ModbusMeter, Profile]]]:
    """Each shipped profile with each of its OPTIONS, in the ways in which that can be read."""
    for name in shipped_profiles():
        for options in OPTIONS:
            ways = []
            for chosen in (options, (*options, SINGLE_READS)):
                variant = meter.model_copy(update={"profile": name, "profile_options": chosen})
                try:
                    ways.append((variant, meter_profile(variant)))
                except InputError:  # it has no such option
                    break
            yield ways


class _RegisterCopy:
    """A meter's registers by function code. No read is made twice, as a serial line is slow."""

    def __init__(self, link: Link) -> None:
        self.registers: dict[int, Registers] = defaultdict(lambda: np.zeros(ADDRESSES, np.uint16))
        self.is_starting = False  # a clock register says that there is no reading yet
        self._link = link
        self._outcomes: dict[tuple[int, range], PollError | None] = {}

    async def fetch(self, meter: ModbusMeter, codec: Codec) -> PollError | None:
        """The first refusal, if any. Raises PollError if there is no connection."""
        code, clock = codec.profile.function_code, codec.profile.clock
        for read in codec.reads + codec.clock_reads:
            if (code, read) not in self._outcomes:
                self._outcomes[code, read] = None
                try:
                    await self._link.fetch(meter, code, [read], self.registers[code])
                except PollError as error:
                    if error.reason == "unreachable" and len(self._outcomes) == 1:
                        raise
                    self._outcomes[code, read] = error
            if fault := self._outcomes[code, read]:
                return fault
        if clock and clock.holds == "reading-time":
            self.is_starting |= math.isnan(codec.time(self.registers[code]))
        return None


def why_senseless(decoded: Decoded, profile: Profile) -> str | None:
    """Why these cannot be the values of a live bus, if they cannot."""
    frames, hertz = decoded.frames, decoded.frequency_hz
    voltage, current = np.nan_to_num(frames.voltage[0]), np.nan_to_num(frames.current[0])
    volts = np.abs(voltage[:, 0])
    if profile.frequency and not any(abs(hertz / nominal - 1) <= NEAR_HZ for nominal in (50, 60)):
        return f"the frequency reads {hertz:.4g} Hz"
    if volts[0] < LOWEST_V:
        return f"the voltage of L1 reads {volts[0]:.3g} V"
    live = volts > DEAD_PU * volts[0]
    if volts[live].min() < LIKE_SIZE * volts.max():
        return f"the phases' voltages read {', '.join(f'{v:.4g}' for v in volts)} V"
    for thd in np.linalg.norm(voltage[live, 1:], axis=1) / volts[live]:
        if not LEAST_THD <= thd <= MOST_THD:
            return f"the voltage's THD reads {100 * thd:.3g} %"
    if decoded.vanishing:
        return "a value is too small to have been measured"
    if np.isnan(frames.current[0, :, 0]).all():
        return "there is no current"
    if frames.detail is Detail.PHASORS:
        apart = np.abs(np.angle(voltage[live, 0][1:] / voltage[live, 0][:-1], deg=True))
        if not any((np.abs(apart - usual) < NEAR_DEG).all() for usual in (120, 180)):
            return f"the phases read {apart[0]:.0f} degrees apart"
        power = voltage * current.conj()
        if power.any() and np.allclose(np.angle(power[power != 0]), 0):
            return "every angle reads 0"
    if frames.power is not None:
        apparent, product = np.nansum(np.abs(frames.power[0, :, 0])), volts @ np.abs(current[:, 0])
        is_idle = np.abs(current[:, 0]).max() < IDLE_A
        if not is_idle and abs(apparent - product) > POWER_MISFIT * max(apparent, product):
            return f"the power reads {apparent:.3g} VA, but voltage times current is {product:.3g} VA"
    return None

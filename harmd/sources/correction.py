"""From what a meter gives to primary, line-to-neutral values: the one place for every source.

The clock, the [[meter]]'s angle convention, transformer ratios and polarity come first.
Three-wire metering is then turned into what a meter with an artificial neutral and three CTs would read.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from harmd.config import Settings
from harmd.config.angles import AngleConvention
from harmd.config.meters import AnyMeter, Hookup, ModbusMeter, MqttMeter
from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, Detail, Frames
from harmd.sources.angles import reinterpreted
from harmd.sources.contract import EARLIEST_S, LATEST_S, Inlet, Source
from harmd.sources.modbus.profile import meter_profile

V1_FROM_V12_DEG = -30  # on a balanced bus
ZONE_STEP_S = 900  # zones change their offset on a quarter hour of their own time


class Reinterpretation(Hookup):
    """The hookup of a [[meter]] that overrides the angle convention by which its readings are decoded."""

    decoded_as: AngleConvention
    override: AngleConvention

    def stated(self) -> dict[str, object]:
        return {**super().stated(), **self.override.angle_keys()}


def meter_hookups(settings: Settings, *, live: bool) -> dict[str, Hookup]:
    """By name, for the meters that need correcting. Raises InputError.

    A profile describes registers, so what it states counts only for `live` readings.
    """
    hookups: dict[str, Hookup] = {}
    for meter in settings.meters:
        hookup: Hookup = meter_profile(meter) if live and isinstance(meter, ModbusMeter) else meter
        if keys := meter.angle_keys():
            decoded_as = _decoded_as(meter, settings) if live else AngleConvention()
            hookup = Reinterpretation.model_validate(
                {**hookup.stated(), "decoded_as": decoded_as, "override": keys}
            )
        if hookup.stated():
            hookups[meter.name] = hookup
    for bus in settings.buses:
        for party in bus.parties:
            known = hookups.get(party.meter, Hookup())
            if (known.line_to_line or known.missing_ct) and bus.wiring != "3-wire":
                raise InputError(
                    f'meter "{party.meter}" has {"line_to_line" if known.line_to_line else "missing_ct"} '
                    f'set, so it cannot see the zero sequence; give bus "{bus.name}" wiring = "3-wire"'
                )
    return hookups


def _decoded_as(meter: AnyMeter, settings: Settings) -> AngleConvention:
    """By its live source. Raises InputError if the meter states the sign of what that does not give."""
    mapping = meter.mapping if isinstance(meter, MqttMeter) else None
    source: AngleConvention
    if isinstance(meter, ModbusMeter):
        source = profile = meter_profile(meter)
        has_angles = "i_angle" in profile.quantities
    elif found := [each for each in settings.mqtt.mappings if each.name == mapping]:
        source, has_angles = found[0], found[0].i_deg is not None
    else:
        return AngleConvention()
    if meter.angle_positive and not has_angles:
        raise InputError(f'meter "{meter.name}" gives no angles; for the sign of its Q, give q_positive')
    return source.decoding_for(meter)


class CorrectedSource:
    """Stands between a source and an inlet that keeps nothing, and corrects each reading on its way."""

    def __init__(self, source: Source, hookups: Mapping[str, Hookup]) -> None:
        self.name = source.name
        self._source, self._hookups = source, hookups

    async def run(self, inlet: Inlet) -> None:
        self._inlet = inlet
        await self._source.run(self)

    def accept(self, frames: Frames) -> None:
        self._inlet.accept(correct(frames, self._hookups.get(frames.meter)))

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        self._inlet.refuse(meter, reason, detail)

    def report(self, source: str, fault: str) -> None:
        self._inlet.report(source, fault)

    async def room(self) -> None:
        await self._inlet.room()


def correct(frames: Frames, hookup: Hookup | None) -> Frames:
    """Corrects the time, ratios and polarity, and then fills in what three-wire metering leaves out."""
    if hookup is None:
        return frames
    vt, ct = hookup.vt_ratio or 1, hookup.ct_ratio or 1
    phases = PHASES[: frames.voltage.shape[1]]
    signs = np.array([[-1 if phase in (hookup.reversed_cts or ()) else 1] for phase in phases])
    with np.errstate(over="ignore", invalid="ignore"):  # the engine refuses what is not finite
        if isinstance(hookup, Reinterpretation):
            right = hookup.decoded_as.overridden_by(hookup.override)
            frames = reinterpreted(frames, hookup.decoded_as, right)
        frames = replace(
            frames,
            time=true_time(frames.time, hookup),
            voltage=frames.voltage * vt,
            current=frames.current * (ct * signs if frames.detail is Detail.PHASORS else ct),
            power=None if frames.power is None else frames.power * (vt * ct * signs),
        )
        if hookup.missing_ct:
            frames = with_third_current(frames, PHASES.index(hookup.missing_ct))
        return to_line_to_neutral(frames) if hookup.line_to_line else frames


def true_time(stamps: Reals, hookup: Hookup) -> Reals:
    """A stamp in the hour that comes twice, as daylight saving ends, is taken for the first."""
    time = stamps - (hookup.clock_offset_s or 0)
    if hookup.time_zone is None:
        return time
    zone, dates = ZoneInfo(hookup.time_zone), np.clip(np.nan_to_num(time), EARLIEST_S, LATEST_S)
    starts, places = np.unique(dates // ZONE_STEP_S * ZONE_STEP_S, return_inverse=True)
    true = [datetime.fromtimestamp(start, UTC).replace(tzinfo=zone).timestamp() for start in starts.tolist()]
    return np.asarray(time - (starts - true)[places])


def to_line_to_neutral(frames: Frames) -> Frames:
    """From V12, V23 and V31 to the voltages against their centre, with angles against the new V1.

    The three close a triangle. Phasors therefore need only two of them, and magnitudes alone still give
    the distance from each corner to the centre exactly. P and Q are dropped: which voltage each phase's
    were formed with differs between meters, and only their sum has a meaning.
    """
    frames = _three_phases(frames)
    if frames.detail is not Detail.PHASORS:
        squares = frames.voltage.real**2
        # 9 |V1|^2 = 2 |V12|^2 + 2 |V31|^2 - |V23|^2, by the length of a triangle's median
        corners = 2 * squares + 2 * np.roll(squares, 1, axis=1) - np.roll(squares, -1, axis=1)
        rms = np.sqrt(np.maximum(corners, 0)) / 3
        return replace(frames, voltage=rms.astype(np.complex128), detail=Detail.MAGNITUDES, power=None)
    sides = np.where(np.isnan(frames.voltage), _from_the_others(frames.voltage), frames.voltage)
    # V1 = (V12 - V31) / 3
    voltage = (sides - np.roll(sides, 1, axis=1)) / 3
    reference = np.full(len(frames), np.radians(V1_FROM_V12_DEG))
    if frames.orders[0] == 1:
        fundamental = voltage[:, 0, 0]
        reference = np.where(np.abs(fundamental) > 0, np.angle(fundamental), reference)
    turn = np.exp(-1j * np.outer(reference, frames.orders))[:, None, :]
    return replace(frames, voltage=voltage * turn, current=frames.current * turn)


def with_third_current(frames: Frames, phase: int) -> Frames:
    """The current of the phase without a CT is what the other two return. Without angles it is a gap."""
    frames = _three_phases(frames)
    absent = (np.arange(3) == phase)[:, None]
    third = _from_the_others(frames.current) if frames.detail is Detail.PHASORS else np.nan
    power = None if frames.power is None else np.where(absent, np.nan, frames.power)
    return replace(frames, current=np.where(absent, third, frames.current), power=power)


def _from_the_others(phasors: Phasors) -> Phasors:
    return -np.roll(phasors, 1, axis=1) - np.roll(phasors, -1, axis=1)


def _three_phases(frames: Frames) -> Frames:
    if not (lacking := 3 - frames.voltage.shape[1]):
        return frames

    def padded(values: Phasors) -> Phasors:
        return np.pad(values, ((0, 0), (0, lacking), (0, 0)), constant_values=np.nan)

    power = None if frames.power is None else padded(frames.power)
    return replace(frames, voltage=padded(frames.voltage), current=padded(frames.current), power=power)

"""From what a meter gives to primary, line-to-neutral values: the one place for every source."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from harmd.config import Settings
from harmd.config.meters import Hookup, ModbusMeter
from harmd.engine.frames import PHASES, Detail, Frames
from harmd.errors import InputError
from harmd.sources.inlet import Inlet, Source
from harmd.sources.modbus.profile import meter_profile
from harmd.sources.three_wire import to_line_to_neutral, with_third_current


def correct(frames: Frames, hookup: Hookup | None) -> Frames:
    """Applies ratios and polarity, and then fills in what three-wire metering leaves out."""
    if hookup is None:
        return frames
    vt, ct = hookup.vt_ratio or 1, hookup.ct_ratio or 1
    phases = PHASES[: frames.voltage.shape[1]]
    signs = np.array([[-1 if phase in (hookup.reversed_cts or ()) else 1] for phase in phases])
    with np.errstate(over="ignore", invalid="ignore"):  # the engine refuses what is not finite
        frames = replace(
            frames,
            voltage=frames.voltage * vt,
            current=frames.current * (ct * signs if frames.detail is Detail.PHASORS else ct),
            power=None if frames.power is None else frames.power * (vt * ct * signs),
        )
        if hookup.missing_ct:
            frames = with_third_current(frames, PHASES.index(hookup.missing_ct))
        return to_line_to_neutral(frames) if hookup.line_to_line else frames


def meter_hookups(settings: Settings, *, live: bool) -> dict[str, Hookup]:
    """By name, for the meters that need correcting. Raises InputError.

    A profile describes registers, so what it states counts only for `live` readings.
    """
    hookups: dict[str, Hookup] = {}
    for meter in settings.meters:
        hookup = meter_profile(meter) if live and isinstance(meter, ModbusMeter) else meter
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


class Corrected:
    """A source whose readings are corrected on their way to the inlet."""

    def __init__(self, source: Source, hookups: Mapping[str, Hookup]) -> None:
        self.name = source.name
        self._source, self._hookups = source, hookups

    async def run(self, inlet: Inlet) -> None:
        await self._source.run(_CorrectingInlet(inlet, self._hookups))


class _CorrectingInlet:
    def __init__(self, inlet: Inlet, hookups: Mapping[str, Hookup]) -> None:
        self._inlet, self._hookups = inlet, hookups

    def accept(self, frames: Frames) -> None:
        self._inlet.accept(correct(frames, self._hookups.get(frames.meter)))

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        self._inlet.refuse(meter, reason, detail)

    async def room(self) -> None:
        await self._inlet.room()

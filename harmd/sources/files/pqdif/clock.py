"""The times of an observation's series."""

from datetime import UTC

import numpy as np

from harmd.core.arrays import Reals
from harmd.sources.contract import EARLIEST_S, LATEST_S
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import Words
from harmd.sources.files.pqdif.ids import QuantityUnits, ValueType
from harmd.sources.files.pqdif.logical import PqdifChannel, PqdifObservation
from harmd.sources.files.pqdif.physical import TIMESTAMP, PqdifError, damaged
from harmd.sources.files.times import StampReader


class PqdifClock:
    """A file that states the offset from UTC to its place has its stamps in UTC. Others name no zone."""

    def __init__(self, place: str, context: Context) -> None:
        self._place, self._context = place, context
        self._known: dict[tuple[bool, bytes], Reals] = {}

    def start(self, observation: PqdifObservation) -> float:
        """In seconds since 1970 UTC."""
        return float(self._utc(np.array([observation.start_s]), observation)[0])

    def moments(
        self, observation: PqdifObservation, channel: PqdifChannel, nominal_hz: float | None
    ) -> Reals:
        """In seconds since 1970 UTC. Seconds from the start run on through a change of the clocks."""
        since_s, series = since_start_s(observation, channel, nominal_hz), channel.first(ValueType.TIME)
        if series and series.stored.dtype == TIMESTAMP:
            return self._utc(observation.start_s + since_s, observation)
        return np.round(self.start(observation) + since_s, 6)

    def _utc(self, wall_s: Reals, observation: PqdifObservation) -> Reals:
        if (key := (bool(observation.utc_offset_s), wall_s.tobytes())) not in self._known:
            stamps = np.round(wall_s * 1e6).astype("datetime64[us]").astype(str).tolist()
            reader = StampReader(self._place, self._context, list, UTC if observation.utc_offset_s else None)
            self._known[key] = reader.seconds(Words(stamps, np.arange(len(stamps))), 1)
            reader.finish()
        return self._known[key]


def since_start_s(observation: PqdifObservation, channel: PqdifChannel, nominal_hz: float | None) -> Reals:
    """Raises PqdifError."""
    place = f'record {observation.record}: its channel "{channel.name}"'
    if not (series := channel.first(ValueType.TIME)):
        raise damaged(f"{place} has values but no times")
    times = series.values()
    if series.stored.dtype == TIMESTAMP:
        times = times - observation.start_s
    elif series.units == QuantityUnits.CYCLES:
        if not nominal_hz:
            raise PqdifError(f"{place} counts cycles, and the file names no frequency. Give --config.")
        times = times / nominal_hz
    elif series.units != QuantityUnits.SECONDS:
        raise damaged(f"{place} has times that are not time stamps, seconds or cycles")
    if not ((times >= EARLIEST_S - observation.start_s) & (times < LATEST_S - observation.start_s)).all():
        raise damaged(f"{place} has a time that is missing or centuries off")
    return times

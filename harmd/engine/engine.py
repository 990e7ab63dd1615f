"""The engine's front door: it routes frames to their buses and gathers the results."""

from collections.abc import Mapping, Sequence

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.core.results import Results
from harmd.core.site import Accuracy, Bus, Thresholds, Tuning
from harmd.engine.pipeline import Pipeline


class Engine:
    """Attributes the distortion on any number of buses.

    Results depend only on the readings, not on how they were batched, provided that no meter's readings
    lag the others' by more than `Tuning.lateness_s` when `advance` is called.
    """

    def __init__(
        self,
        buses: Sequence[Bus],
        accuracy: Mapping[str, Accuracy] | None = None,
        tuning: Tuning | None = None,
        *,
        thresholds: Thresholds | None = None,
        live: bool = False,
    ) -> None:
        """`accuracy` is by meter name. `live` adds the rolling window to the results, once a minute."""
        options = accuracy or {}, tuning or Tuning(), thresholds or Thresholds(), live
        self._pipelines = {bus.name: Pipeline(bus, *options) for bus in buses}
        if len(self._pipelines) < len(buses):
            raise InputError("two buses have the same name; each needs its own")
        self._readers: dict[str, list[Pipeline]] = {}
        for bus in buses:
            for party in bus.parties:
                self._readers.setdefault(party.meter, []).append(self._pipelines[bus.name])

    def feed(self, frames: Frames) -> dict[str, int]:
        """Take one meter's readings, in any order. Returns how many were dropped, by reason."""
        if frames.meter not in self._readers:
            raise InputError(f'no party reads meter "{frames.meter}"')
        dropped: dict[str, int] = {}
        for pipeline in self._readers[frames.meter]:
            dropped |= pipeline.feed(frames)
        return dropped

    def advance(self, bus: str | None = None) -> Results:
        """Work through every minute whose readings are all in, on one bus or on all. Cheap if none is."""
        results = Results()
        for pipeline in self._pipelines.values() if bus is None else [self._pipeline(bus)]:
            pipeline.advance(results)
        return results

    def expire(self, bus: str, time: float) -> Results:
        """Stop waiting for readings stamped up to `time`, on a bus that has fallen silent."""
        results = Results()
        self._pipeline(bus).expire(time, results)
        return results

    def note_silence(self, bus: str, time: float, quiet_s: float) -> Results:
        """Raise the alert for a bus on which no meter has been heard for `quiet_s`, unless it stands."""
        results = Results()
        self._pipeline(bus).note_silence(time, quiet_s, results)
        return results

    def finish(self) -> Results:
        """End the recording, which closes the last window of every bus."""
        results = Results()
        for pipeline in self._pipelines.values():
            pipeline.finish(results)
        return results

    def rewind(self, bus: str) -> None:
        """Accept any time again after a clock was put back. The open window goes; what was learnt stays."""
        self._pipeline(bus).rewind()

    def snapshot(self, bus: str) -> bytes:
        """All that one bus has learnt and has yet to work through. Its size is bounded."""
        return self._pipeline(bus).snapshot()

    def restore(self, bus: str, snapshot: bytes) -> None:
        """Carry on from a snapshot, keeping what still applies. Raises ValueError if it is damaged."""
        self._pipeline(bus).restore(snapshot)

    def _pipeline(self, bus: str) -> Pipeline:
        if bus not in self._pipelines:
            raise InputError(f'there is no bus "{bus}"')
        return self._pipelines[bus]

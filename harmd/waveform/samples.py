"""One meter's waveforms over an unbroken stretch of time."""

from dataclasses import dataclass, replace
from typing import Self

from harmd.engine.arrays import Reals


@dataclass(frozen=True, slots=True)
class Samples:
    """Evenly spaced instantaneous values, primary and line to neutral, indexed [phase, sample].

    Phases count from L1. A missing sample, and the whole of a channel that was not recorded, is NaN.
    """

    meter: str
    start: float  # the time of the first sample, in seconds since 1970 UTC
    rate_hz: float
    voltage: Reals
    current: Reals

    def __len__(self) -> int:
        return int(self.voltage.shape[1])

    @property
    def duration_s(self) -> float:
        return len(self) / self.rate_hz

    def between(self, start_s: float, end_s: float) -> Self:
        """The part between two times, which count from the first sample."""
        first, end = (max(0, round(seconds * self.rate_hz)) for seconds in (start_s, end_s))
        return replace(
            self,
            start=self.start + first / self.rate_hz,
            voltage=self.voltage[:, first:end],
            current=self.current[:, first:end],
        )

"""From a record's channels to one meter's line-to-neutral voltages and its currents."""

from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Reals
from harmd.waveform.interpolation import delayed
from harmd.waveform.samples import Samples
from harmd.waveform.timing import Piece


@dataclass(frozen=True, slots=True)
class Tap:
    """One channel, as a meter uses it."""

    row: int  # of a piece's values
    gain: float = 1  # to primary volts or amperes
    skew_s: float = 0  # how long after its stamp it was sampled


@dataclass(frozen=True, slots=True)
class Connection:
    """A meter's channels by phase, None where there is none."""

    meter: str
    voltage: tuple[Tap | None, ...]
    current: tuple[Tap | None, ...]
    line_to_line: bool = False  # the voltages are V12, V23 and V31, of which two will do
    two_cts: bool = False  # the current without a channel is what the other two return

    def samples(self, piece: Piece, record_start: float) -> Samples:
        voltage, current = _tapped(self.voltage, piece), _tapped(self.current, piece)
        if self.line_to_line:
            _close(voltage, self.voltage)
            voltage = (voltage - np.roll(voltage, 1, axis=0)) / 3
        if self.two_cts:
            _close(current, self.current)
        return Samples(self.meter, record_start + piece.start_s, piece.rate_hz, voltage, current)


def _tapped(taps: tuple[Tap | None, ...], piece: Piece) -> Reals:
    values = np.full((len(taps), piece.values.shape[1]), np.nan)
    for phase, tap in enumerate(taps):
        if tap:
            channel = piece.values[tap.row]
            values[phase] = tap.gain * (
                delayed(channel, tap.skew_s * piece.rate_hz) if tap.skew_s else channel
            )
    return values


def _close(values: Reals, taps: tuple[Tap | None, ...]) -> None:
    """Three values that sum to zero."""
    if taps.count(None) == 1:
        absent = taps.index(None)
        values[absent] = -values[absent - 1] - values[absent - 2]

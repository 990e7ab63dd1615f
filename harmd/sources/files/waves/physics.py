"""Whether the samples bear out what their channels were taken for.

A fault changes the sizes of the phases along with their angles. Phases of like size that are never 120
degrees apart come from no network, but from a wrong channel. So only that, or an imbalance where the phases
were in doubt already, stops the reading. Phases that the file's fields or --map state are no guess, so what
contradicts them is a note.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from harmd.config.inference import KNOWN_LINE_KV
from harmd.core.arrays import Phasors, Reals
from harmd.sources.files.context import listed
from harmd.sources.files.waves.meanings import Channel
from harmd.waveform.phasors import phasors_over
from harmd.waveform.readings import FUNDAMENTAL_PART, mains_hz
from harmd.waveform.samples import Connection, SamplePiece

MOST_CYCLES = 50  # spread over the piece; more would only cost time
LIKE_SIZE = 0.8  # the smallest phase over the largest; a fault that leaves this turns no phase by 30 degrees
NEAR_DEG = 30
FAR_DEG = 90  # a reversed channel is off by 180 degrees and a repeated one by 120; a fault, by up to 60
NEAR_LEVEL = 0.12  # the 10 % of EN 50160, and a transformer's error
LOWEST_V, HIGHEST_V = 40, 800e3  # to neutral: below any VT's secondary, and above a 1,200 kV network


class _Pattern(Enum):
    FORWARD = auto()  # balanced in some cycle
    BACKWARD = auto()  # the same, in the order L1, L3, L2
    IMPOSSIBLE = auto()
    UNBALANCED = auto()


@dataclass(frozen=True)
class Contradiction:
    sentence: str
    refuses: bool = False


@dataclass(frozen=True)
class ChannelSet:
    """A meter's channels of one quantity."""

    channels: Sequence[Channel]

    @property
    def guessed(self) -> bool:
        return any(channel.guessed for channel in self.channels)

    @property
    def names(self) -> str:
        return listed([channel.name for channel in self.channels])

    @property
    def doubts(self) -> str:
        return "".join(f"{channel.doubt}; " for channel in self.channels if channel.doubt)


def findings(
    connection: Connection, piece: SamplePiece, voltages: ChannelSet, currents: ChannelSet, *, has_site: bool
) -> Iterator[Contradiction]:
    """A site states the voltage itself, and the readings are then held against that."""
    samples = replace(connection, line_to_line=False, two_cts=False).samples(piece, 0)
    if not (hz := mains_hz(samples)) or not (cycles := int(samples.duration_s * hz)):
        return
    start_s = np.linspace(0, cycles - 1, min(cycles, MOST_CYCLES)) / hz
    within = (start_s[:, None] * samples.rate_hz).astype(int) + np.arange(int(samples.rate_hz / hz))
    within = np.minimum(within, len(samples) - 1)
    voltage, current = (
        _fundamentals(phasors[:, :, 0], values[:, within])
        for phasors, values in zip(
            phasors_over(samples, start_s, hz, 1, 1), (samples.voltage, samples.current), strict=True
        )
    )
    of_voltage = _pattern(voltage, [at for at, tap in enumerate(connection.voltage) if tap])
    of_current = _pattern(current, [at for at, tap in enumerate(connection.current) if tap])
    has_three = len(voltages.channels) == 3 or connection.line_to_line
    if of_voltage and (has_three or of_voltage is not _Pattern.FORWARD):
        yield from _of_voltages(of_voltage, voltage, voltages, has_three)
    if of_current and len(currents.channels) == 3:
        yield from _of_currents(of_current, of_voltage, currents, voltages)
    if not has_site and voltage.any():
        level_v = float(np.median(np.abs(voltage).max(axis=1)[voltage.any(axis=1)]))
        yield from _of_level(level_v / (np.sqrt(3) if connection.line_to_line else 1), voltages)


def _fundamentals(phasors: Phasors, cycles: Reals) -> Phasors:
    """[cycle, phase]. Zero where a channel is missing, or has mostly noise."""
    return np.where(np.abs(phasors) > FUNDAMENTAL_PART * cycles.std(axis=2).T, phasors, 0)


def _pattern(phasors: Phasors, phases: list[int]) -> _Pattern | None:
    """None where there is nothing to compare."""
    live = phasors[:, phases][phasors.any(axis=1)]
    if len(phases) < 2 or not len(live):
        return None
    like = np.abs(live).min(axis=1) > LIKE_SIZE * np.abs(live).max(axis=1)

    def error_deg(direction: int) -> Reals:
        turned = live * np.exp(direction * 2j * np.pi * np.array(phases) / 3)
        return np.asarray(np.abs(np.angle(turned * np.roll(turned, 1, axis=1).conj(), deg=True)).max(axis=1))

    for pattern, direction in ((_Pattern.FORWARD, 1), (_Pattern.BACKWARD, -1)):
        if (like & (error_deg(direction) < NEAR_DEG)).any():
            return pattern
    return _Pattern.IMPOSSIBLE if (like & (error_deg(1) > FAR_DEG)).all() else _Pattern.UNBALANCED


def _of_voltages(
    pattern: _Pattern, phasors: Phasors, taken: ChannelSet, has_three: bool
) -> Iterator[Contradiction]:
    first = phasors[phasors.any(axis=1)][0]
    first = first[first != 0]
    seen = ", ".join(f"{abs(v):.4g} V at {round(np.angle(v / first[0], deg=True))} degrees" for v in first)
    opposed = len(first) == 2 and abs(np.angle(-first[1] / first[0], deg=True)) < NEAR_DEG
    if pattern is _Pattern.FORWARD or (opposed and not has_three):  # or those of a split-phase supply
        return
    cause = {
        _Pattern.BACKWARD: "turn in the order L1, L3, L2",
        _Pattern.IMPOSSIBLE: "are of like size but not 120 degrees apart, so one is reversed or misnamed",
        _Pattern.UNBALANCED: "are unbalanced throughout, from a fault or a wrong channel or unit",
    }[pattern]
    yield Contradiction(
        f"{taken.doubts}the voltages {taken.names} {cause} ({seen}). Give each channel's phase with --map "
        "to correct or confirm that",
        taken.guessed and (pattern is _Pattern.IMPOSSIBLE or bool(taken.doubts)),
    )


def _of_currents(
    pattern: _Pattern, of_voltage: _Pattern | None, taken: ChannelSet, voltages: ChannelSet
) -> Iterator[Contradiction]:
    if {pattern, of_voltage} == {_Pattern.FORWARD, _Pattern.BACKWARD}:
        yield Contradiction(
            f"{taken.doubts}the currents {taken.names} turn against the voltages {voltages.names}, so two "
            "phases are swapped. Give each channel's phase with --map to correct or confirm that",
            taken.guessed or bool(voltages.doubts),
        )
    elif pattern is _Pattern.IMPOSSIBLE:
        yield Contradiction(
            f"{taken.doubts}the currents {taken.names} are of like size but not 120 degrees apart. Name a "
            "reversed CT in the meter's reversed_cts, or give each channel's phase with --map",
            bool(taken.doubts),
        )


def _of_level(level_v: float, taken: ChannelSet) -> Iterator[Contradiction]:
    between_lines_kv = level_v * np.sqrt(3) / 1e3
    if np.abs(between_lines_kv / np.array(KNOWN_LINE_KV) - 1).min() > NEAR_LEVEL:
        assumed = any(channel.unit == "" for channel in taken.channels)
        yield Contradiction(
            f"the voltage of {taken.names} is {level_v:.4g} V to neutral, which is near no standard level"
            f"{', and the file states no unit' if assumed else ''}. Give the unit with --map, or the "
            "meter's vt_ratio in a site.toml",
            level_v > HIGHEST_V or (assumed and level_v < LOWEST_V),
        )

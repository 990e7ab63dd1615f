"""The waveforms of a file's observations, each as a record for the waveform readers."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from harmd.core.arrays import Reals
from harmd.sources.files.pqdif.clock import PqdifClock, since_start_s
from harmd.sources.files.pqdif.ids import QuantityType, QuantityUnits, ValueType
from harmd.sources.files.pqdif.logical import PqdifChannel, PqdifObservation, PqdifSeries
from harmd.sources.files.pqdif.physical import PqdifError, damaged
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.meanings import OTHER, Channel
from harmd.waveform.samples import KAISER_BETA, REACH, SampleBlock, UnevenError, interpolate, pieces

MOST_RATE_RATIO = 32  # between the channels of one event; the filter's length grows with it
SAME_RATE = 1.01  # steps within this ratio differ by rounding alone


@dataclass(frozen=True)
class _Wave:
    observation: PqdifObservation
    channel: PqdifChannel
    series: PqdifSeries


def event_records(
    path: Path, observations: Sequence[PqdifObservation], clock: PqdifClock, nominal_hz: float | None
) -> list[Record]:
    """Observations of one start are one event, as long as they have different channels."""
    events: dict[float, list[list[_Wave]]] = defaultdict(list)
    for observation in observations:
        waves = [
            _Wave(observation, channel, series)
            for channel in observation.channels
            if channel.layout is QuantityType.WAVEFORM and channel.quantity in ("voltage", "current")
            if (series := channel.first(ValueType.VAL, ValueType.INST))
            and series.units not in (QuantityUnits.PERCENT, QuantityUnits.PERUNIT)
        ]
        alike, indices = events[observation.start_s], {wave.channel.index for wave in waves}
        if alike and not any(wave.channel.index in indices for wave in alike[-1]):
            alike[-1] += waves
        elif waves:
            alike.append(waves)
    return [
        Record(
            path,
            clock.start(waves[0].observation),
            [_channel(wave.channel) for wave in waves],
            partial(_blocks, waves, nominal_hz),
            waves[0].observation.nominal_hz,
            meter=waves[0].observation.source or None,
        )
        for start_s in sorted(events)
        for waves in events[start_s]
    ]


def _channel(channel: PqdifChannel) -> Channel:
    phase, ratio = channel.phase or OTHER, channel.ratio
    return Channel(
        channel.index + 1, channel.name, channel.quantity, phase, ratio=ratio, secondary=ratio != 1
    )


def _blocks(waves: list[_Wave], nominal_hz: float | None, positions: Sequence[int]) -> Iterator[SampleBlock]:
    blocks = [_stamped(waves[at], nominal_hz) for at in positions]
    if all(np.array_equal(block.time_s, blocks[0].time_s) for block in blocks):
        yield SampleBlock(blocks[0].time_s, np.concatenate([block.values for block in blocks]))
    else:
        yield _on_one_grid(blocks, f"record {waves[0].observation.record}")


def _stamped(wave: _Wave, nominal_hz: float | None) -> SampleBlock:
    time_s = since_start_s(wave.observation, wave.channel, nominal_hz)
    place = f'record {wave.observation.record}: its channel "{wave.channel.name}"'
    if len(time_s) != wave.series.length:
        raise damaged(f"{place} has {wave.series.length:,} samples and {len(time_s):,} times")
    if (np.diff(time_s) < 0).any():
        raise damaged(f"{place} has times that run backwards")
    return SampleBlock(time_s, wave.series.values()[None])


def _on_one_grid(blocks: list[SampleBlock], place: str) -> SampleBlock:
    """The time that all channels cover, at the lowest rate: a higher one would invent orders of zero."""
    try:
        even = [max(pieces([block], np.inf), key=lambda p: p.values.size, default=None) for block in blocks]
    except UnevenError as error:
        raise PqdifError(f"{place}: {error}") from None
    if len(runs := [run for run in even if run]) < len(blocks):
        raise PqdifError(f"{place}: a channel has no run of evenly timed samples. Leave it out with --map.")
    slowest = min(runs, key=lambda run: run.rate_hz)
    if max(run.rate_hz for run in runs) > MOST_RATE_RATIO * slowest.rate_hz:
        raise PqdifError(
            f"{place}: its channels' rates differ over {MOST_RATE_RATIO} times. Leave some out with --map."
        )
    time_s = slowest.start_s + np.arange(slowest.values.size) / slowest.rate_hz
    for run in runs:
        at = (time_s - run.start_s) * run.rate_hz
        time_s = time_s[(at > -0.5) & (at < run.values.size - 0.5)]
    values = [
        interpolate(
            _low_passed(run.values, run.rate_hz / slowest.rate_hz), (time_s - run.start_s) * run.rate_hz
        )
        for run in runs
    ]
    return SampleBlock(time_s, np.concatenate(values))


def _low_passed(values: Reals, ratio: float) -> Reals:
    """Less what would fold back onto the harmonics at a rate `ratio` times lower."""
    if ratio < SAME_RATE:
        return values
    reach = math.ceil(REACH * ratio)
    weights = np.sinc(np.arange(-reach, reach + 1) / ratio) * np.kaiser(2 * reach + 1, KAISER_BETA)
    padded = np.pad(values[0], reach, mode="reflect", reflect_type="odd")
    return np.convolve(padded, weights / weights.sum(), mode="valid")[None]

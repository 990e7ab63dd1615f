"""From the samples that arrive to one meter's evenly spaced voltages and currents.

A sample's place within its second is its smpCnt. Its arrival only tells which second that is. Nothing is
interpolated: a sample that is lost or not to be trusted is NaN, and so is each window that holds it.
"""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harmd.config.meters import SampledValuesMeter
from harmd.core.arrays import Ints, Reals
from harmd.core.errors import InputError
from harmd.core.frames import PHASES
from harmd.sources.iec61850.sampled.data_sets import (
    LIGHT_EDITION,
    DataSet,
    chosen_members,
    described_data_set,
)
from harmd.sources.iec61850.sampled.decoding import Asdus, StreamKey

RATES_HZ = (4000, 4800, 5760, 12_800, 14_400, 15_360)  # 80, 96 and 256 a cycle, and those of IEC 61869-9
PACE_TOLERANCE = 0.05  # the nearest two rates are 6.7 % apart
REORDER_S = 0.05  # a sample may be overtaken by this much, as on the slower of two redundant networks
APART_S = 0.25  # two units' samples of one instant arrive within milliseconds, and never a second apart
WAIT_S = 3.0  # for the other stream, which may first need two seconds to show its rate
LONGEST_GAP_S = 1.0  # after a longer one the windows start afresh

# Quality: validity, substituted and operator-blocked. A derived channel, 0x2000, is as good as any.
DOUBTFUL, TEST = 0x0003 | 0x0400 | 0x1000, 0x0800

# What is counted, in samples.
MISHAPS = {
    "lost": "lost",
    "repeated": "repeated or late, and used at most once",
    "conflicting": "repeated with other values, and left out (has another unit the same svID?)",
    "simulated": "marked as simulated, and left out (simulated = true takes them)",
    "test": "of the quality test in some channel, which is left out (is the unit in test mode?)",
    "doubtful": "invalid, questionable or substituted in some channel, which is left out",
    "unsynchronised": "not synchronised, but used, as one unit took both voltage and current",
    "unpaired": "left out, as the other stream had none on the same clock (check smpSynch of both units)",
}


class StreamError(ValueError):
    """A stream is not what the settings say."""


@dataclass
class Timebase:
    """Streams on one clock must agree on the second, even if the computer's clock is half a second out."""

    lag_s: float | None = None  # from a synchronised sample's time to its arrival


class SampleRun(NamedTuple):
    first: int  # samples since 1970
    values: Reals  # [channel, sample]: the voltages of L1 to L3, then the currents


class _Stream:
    """Dates one stream's samples, and gives them in order, each once."""

    def __init__(
        self,
        sv_id: str,
        data_set: DataSet | None,
        rate_hz: int | None,
        timebase: Timebase,
        counts: Counter[str],
    ) -> None:
        self.sv_id, self.data_set, self.rate_hz = sv_id, data_set, rate_hz
        self.key: StreamKey | None = None
        self.is_rate_assumed = False
        self.drift_s = 0.0  # how much later its samples arrive than the timebase has it
        self._timebase, self._counts = timebase, counts
        self._undated: Asdus | None = None
        self._held: Asdus | None = None
        self._latest: Asdus | None = None  # the last to arrive, dated
        self._given: Asdus | None = None  # the last that was given

    def take(self, asdus: Asdus | None, usual_hz: int, ends: bool) -> Asdus | None:
        if asdus is not None:
            self._undated = Asdus.join([self._undated, asdus])
        if (undated := self._undated) is not None and self._settle_rate(undated, usual_hz, ends):
            self._held, self._undated = self._distinct(Asdus.join([self._held, self._dated(undated)])), None
        if (held := self._held) is None or not len(held) or not self.rate_hz:
            return None
        ready = len(held) if ends else held.number.searchsorted(held.number[-1] - REORDER_S * self.rate_hz)
        given, self._held = held[:ready], held[ready:]
        if not len(given):
            return None
        before = given if self._given is None else self._given
        self._counts["lost"] += int(np.maximum(np.diff(given.number, prepend=before.number[0]) - 1, 0).sum())
        self._given = given[-1:]
        return given

    def _settle_rate(self, asdus: Asdus, usual_hz: int, ends: bool) -> bool:
        """By where smpCnt wraps, or failing that by the pace of the frames. False while it is too early."""
        count, highest = asdus.number, int(asdus.number.max())
        wraps = [int(n) for n in count[:-1][count[1:] == 0] + 1 if n in RATES_HZ and n > highest]
        if self.rate_hz:
            if highest >= self.rate_hz or (wraps and self.rate_hz not in wraps):
                raise StreamError(
                    f'stream "{self.sv_id}" counts to {highest}, which does not fit {self.rate_hz} samples a '
                    "second. Check sample_rate_hz, the SCL file and the bus's frequency_hz"
                )
            return True
        if not (wraps or ends or len(asdus) > 2 * RATES_HZ[-1]):
            return False
        if not (possible := [rate for rate in RATES_HZ if rate > highest]):
            raise StreamError(
                f'stream "{self.sv_id}" counts to {highest}, at no known rate. Give sample_rate_hz'
            )
        steps, took_s = np.diff(count), np.diff(asdus.arrival)
        steady = (np.abs(steps) < RATES_HZ[0] / 2) & (np.abs(took_s) < APART_S)
        pace_hz = steps[steady].sum() / (took_s[steady].sum() or np.inf)
        paced = sorted(possible, key=lambda rate: abs(pace_hz / rate - 1))[:1]
        shown = wraps or [rate for rate in paced if abs(pace_hz / rate - 1) < PACE_TOLERANCE]
        self.is_rate_assumed = not shown
        self.rate_hz = shown[0] if shown else usual_hz if usual_hz in possible else possible[0]
        return True

    def _dated(self, asdus: Asdus) -> Asdus:
        """Each sample is dated from the one before, so a sender slower than real time does no harm."""
        rate_hz, timebase = self.rate_hz or 1, self._timebase
        if (before := self._latest) is None:
            lag_s = float(asdus.arrival[0] - asdus.number[0] / rate_hz)
            second = round(lag_s - (timebase.lag_s or 0))
            if timebase.lag_s is None and asdus.synch[0]:
                timebase.lag_s = lag_s - second
            before = replace(asdus[:1], number=asdus.number[:1] + second * rate_hz)
        steps = np.diff(asdus.number, prepend=before.number % rate_hz)
        seconds = np.round(np.diff(asdus.arrival, prepend=before.arrival) - steps / rate_hz).astype(np.int64)
        dated = replace(asdus, number=before.number + np.cumsum(steps + seconds * rate_hz))
        self._latest = dated[-1:]
        self.drift_s = float(dated.arrival[-1] - dated.number[-1] / rate_hz) - (timebase.lag_s or 0)
        if self._given is not None and dated.number[-1] < self._given.number[0] - LONGEST_GAP_S * rate_hz:
            self.drift_s = np.inf  # the computer's clock was set back
        return dated

    def _distinct(self, asdus: Asdus) -> Asdus:
        count = len(asdus)
        if self._given is not None:
            asdus = asdus[asdus.number > self._given.number[0]]
        asdus = asdus[np.argsort(asdus.number, kind="stable")]
        again = np.flatnonzero(np.diff(asdus.number) == 0) + 1
        differing = again[(asdus.data[again] != asdus.data[again - 1]).any(axis=(1, 2))]
        self._counts["conflicting"] += len(differing)
        self._counts["repeated"] += count - len(asdus) + len(again) - len(differing)
        kept = ~np.isin(asdus.number, asdus.number[differing])
        kept[again] = False
        return asdus[kept]


class MeterStreams:
    """A meter's stream of currents, and that of its voltages if it is another. Raises InputError."""

    def __init__(
        self, meter: SampledValuesMeter, nominal_hz: int, timebase: Timebase, phases: int = 3
    ) -> None:
        self.meter, self.nominal_hz = meter, nominal_hz
        self.counts: Counter[str] = Counter()  # by the keys of MISHAPS
        self.sv_ids = list(dict.fromkeys([meter.voltage_from or meter.sv_id, meter.sv_id]))
        self.data_sets = [
            described_data_set(meter.scl, n, nominal_hz) if meter.scl else None for n in self.sv_ids
        ]
        try:
            voltages = chosen_members(self.data_sets[0], "voltage", meter.voltages)
            currents = chosen_members(self.data_sets[-1], "current", meter.currents)
        except ValueError as error:
            raise InputError(f'meter "{meter.name}": in {meter.scl}, {error}.') from None
        # A channel with no transformer may be invalid for good, and that is no fault.
        names = dict(zip("ABC", PHASES[:phases], strict=False))
        self.voltages = [member for member in voltages if member.phase in names]
        self.currents = [m for m in currents if m.phase in names and names[m.phase] != meter.missing_ct]
        self.restart(timebase)

    def restart(self, timebase: Timebase) -> None:
        """Forgets the streams' rates and times."""
        self._streams = [
            _Stream(n, d, self.meter.sample_rate_hz or (d.rate_hz if d else None), timebase, self.counts)
            for n, d in zip(self.sv_ids, self.data_sets, strict=True)
        ]
        self._waiting: list[Asdus | None] = [None, None]
        self._end: int | None = None  # after the last sample given
        self._synch: Ints | None = None  # of that sample

    @property
    def rate_hz(self) -> int:
        """Known once there are samples."""
        return self._streams[-1].rate_hz or 0

    @property
    def is_rate_assumed(self) -> bool:
        return self._streams[-1].is_rate_assumed

    @property
    def drift_s(self) -> float:
        return max(abs(stream.drift_s) for stream in self._streams)

    def take(self, arrived: Mapping[StreamKey, Asdus], *, ends: bool = False) -> Iterator[SampleRun]:
        """The samples that are now settled. A run follows on from the last unless the gap is long.

        Raises StreamError.
        """
        usual_hz = 80 * self.nominal_hz  # 9-2LE's rate for protection
        taken = [stream.take(self._own(stream, arrived), usual_hz, ends) for stream in self._streams]
        voltage, current = self._paired(taken, ends) if len(taken) > 1 else (taken[0], taken[0])
        if voltage is None or current is None or not len(current):
            return
        values, number = self._values(voltage, current), current.number
        breaks = np.flatnonzero(np.diff(number) > LONGEST_GAP_S * self.rate_hz) + 1
        for own, part in zip(np.split(number, breaks), np.split(values, breaks, axis=1), strict=True):
            first = int(own[0])
            if self._end is not None and first - self._end <= LONGEST_GAP_S * self.rate_hz:
                first = self._end
            self._end = int(own[-1]) + 1
            even = np.full((len(part), self._end - first), np.nan)
            even[:, own - first] = part
            yield SampleRun(first, even)

    def _own(self, stream: _Stream, arrived: Mapping[StreamKey, Asdus]) -> Asdus | None:
        parts = []
        for key, asdus in arrived.items():
            if key.sv_id != stream.sv_id:
                continue
            if key.simulated == self.meter.simulated:
                self._check(stream, key)
                parts.append(asdus)
            elif key.simulated:
                self.counts["simulated"] += len(asdus)
        return Asdus.join(parts) if parts else None

    def _check(self, stream: _Stream, key: StreamKey) -> None:
        name, described = f'stream "{key.sv_id}"', stream.data_set
        uses = [(self.voltages, self.meter.voltages)] if stream is self._streams[0] else []
        uses += [(self.currents, self.meter.currents)] if stream is self._streams[-1] else []
        if described:
            if key.channels != len(described.members) or described.revision not in (None, key.revision):
                raise StreamError(
                    f"{name} has {key.channels} channels and confRev {key.revision}, but {self.meter.scl} "
                    f"gives {len(described.members)} and {described.revision}. Give the unit's present file"
                )
        elif key.channels != len(LIGHT_EDITION.members) and not all(numbers for _, numbers in uses):
            raise StreamError(
                f"{name} has {key.channels} channels, so it is not 9-2LE. Give its meter the unit's SCL "
                "file as scl, or the channels' numbers as currents and voltages"
            )
        elif any(member.position >= key.channels for members, _ in uses for member in members):
            raise StreamError(f"{name} has only {key.channels} channels. Check currents and voltages")
        if stream.key not in (None, key):
            raise StreamError(f"{name} comes with two data sets (confRev). Give each unit an svID of its own")
        stream.key = key

    def _paired(self, taken: list[Asdus | None], ends: bool) -> tuple[Asdus | None, Asdus | None]:
        """The samples of the two streams that were taken at one instant."""
        rates = {stream.rate_hz for stream in self._streams} - {None}
        if len(rates) > 1:
            raise StreamError(
                f'streams "{self.sv_ids[0]}" and "{self.sv_ids[1]}" have different rates, so one cannot '
                "serve the other. Set both units to one rate"
            )
        both = [
            old if new is None else Asdus.join([old, new])
            for old, new in zip(self._waiting, taken, strict=True)
        ]
        lasts = [asdus.number[-1] if asdus else -np.inf for asdus in both]
        settled = (
            np.inf if ends else max(min(lasts), max(lasts) - WAIT_S * max(filter(None, rates), default=0))
        )
        self._waiting = [asdus[asdus.number > settled] if asdus else None for asdus in both]
        voltage, current = (asdus[asdus.number <= settled] if asdus else None for asdus in both)
        self.counts["unpaired"] += len(current or ())
        if not voltage or not current:
            return None, None
        _, ours, theirs = np.intersect1d(voltage.number, current.number, True, return_indices=True)
        voltage, current = voltage[ours], current[theirs]
        together = (voltage.synch == current.synch) & (current.synch > 0)
        together &= np.abs(voltage.arrival - current.arrival) < APART_S
        self.counts["unpaired"] -= int(together.sum())
        return voltage[together], current[together]

    def _values(self, voltage: Asdus, current: Asdus) -> Reals:
        values = np.full((6, len(current)), np.nan)
        faults = np.zeros(len(current), np.int64)
        refused = DOUBTFUL if self.meter.simulated else DOUBTFUL | TEST
        for row, asdus, members in ((0, voltage, self.voltages), (3, current, self.currents)):
            for member in members:
                counted, quality = asdus.data[:, member.position].T
                scaled = np.where(quality & refused, np.nan, counted * member.scale)
                values[row + "ABC".index(member.phase)] = scaled
                faults |= quality & refused
        self.counts["doubtful"] += int(np.count_nonzero(faults & DOUBTFUL))
        self.counts["test"] += int(np.count_nonzero(faults & TEST))
        self.counts["unsynchronised"] += int(np.count_nonzero(current.synch == 0))
        # A unit that gains or loses its clock may move its sampling instant, so no window spans that.
        changed = np.diff(current.synch, prepend=current.synch[:1] if self._synch is None else self._synch)
        values[:, changed != 0], self._synch = np.nan, current.synch[-1:]
        return values


def channel_choice(meter: SampledValuesMeter) -> str:
    """Differs when a meter's values come from other channels, or are scaled otherwise. Raises InputError."""
    streams = MeterStreams(meter, 50, Timebase())  # the frequency bears only on the rate
    return json.dumps([streams.sv_ids, streams.voltages, streams.currents, meter.simulated])

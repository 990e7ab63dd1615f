"""The alert on a meter's clock, and how a recording shows a wrong one.

Live, the daemon holds each stamp against the host's time. A recording has no such witness. But all meters
of a bus see one voltage, so its changes match best when each series is moved by its clock's error.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from harmd.core.arrays import TINY, Reals
from harmd.core.frames import Frames
from harmd.core.results import Alert
from harmd.core.site import Bus
from harmd.core.wording import duration
from harmd.engine.alerts.ledger import Ledger

CLOCK = "clock"
WRONG_S = 60.0  # a judgement: more than a gateway's delay, or a clock that was set by hand

FINEST_STEP_S = 3.0  # of the series that are compared
MOST_READINGS = 30_000  # from each meter's start: a day of 3 s readings
LEAST_CHANGES = 30
MOST_STEPS = 2**18  # nine days of the finest, which bounds the memory
# Judgements: the match that counts, and how many times better than that of right clocks it must be.
LEAST_CORRELATION, LEAST_GAIN = 0.6, 3.0
LARGEST_CHANGE = 5.0  # times the mean one, so that no single dip or tap step decides
LEAST_ENERGY = (LEAST_CHANGES / LARGEST_CHANGE**2) ** 2  # fewer changes than that match by chance


def clock_message(subject: str, offset_s: float, against: str, *, live: bool) -> str:
    size = duration(
        round(abs(offset_s) / 10) * 10 if abs(offset_s) < 120 else round(abs(offset_s) / 60) * 60, round
    )
    if offset_s > 0:
        fault = f"{size} ahead of {against}"
    else:
        fault = f"{size} behind {against}" + (", or its readings come that late" if live else "")
    return f"{subject} is {fault}; set it, or give the meter a time_zone or clock_offset_s = {offset_s:.0f}"


def raise_or_clear(bus: str, party: str, message: str, time: float, ledger: Ledger) -> None:
    """An empty `message` says that the clock is right."""
    alert = ledger.find(CLOCK, party)
    if message and not alert:
        ledger.raise_(Alert(time, bus, party, CLOCK, "", "raised", message))
    elif alert and not message:
        ledger.clear(alert, time, "this no longer holds")


class RecordedClocks:
    """Keeps the start of each meter's fundamental voltage, to compare them when the recording ends."""

    def __init__(self) -> None:
        self._series: dict[str, list[Reals]] = {}  # each is [time and voltage, reading]

    def passing(self, recording: Iterable[list[Frames]]) -> Iterator[list[Frames]]:
        for batches in recording:
            for frames in batches:
                kept = self._series.setdefault(frames.meter, [])
                if frames.orders[0] == 1 and sum(part.shape[1] for part in kept) < MOST_READINGS:
                    series = np.array([frames.time, np.abs(frames.voltage[:, :, 0]).mean(axis=1)])
                    kept.append(series[:, np.isfinite(series).all(axis=0)])
            yield batches

    def alerts(self, buses: Sequence[Bus]) -> Iterator[Alert]:
        """For each meter that is off from most of the others on its bus. Of two meters, both are named."""
        for bus in buses:
            series = {p: np.hstack(parts) for p in bus.parties if (parts := self._series.get(p.meter))}
            offsets_s: dict[str, list[float]] = {party.name: [] for party in series}
            for one, other in combinations(series, 2):
                if abs(offset_s := _offset_s(series[one], series[other])) > WRONG_S:
                    offsets_s[one.name].append(offset_s)
                    offsets_s[other.name].append(-offset_s)
            for party, own in series.items():
                if 2 * len(found := offsets_s[party.name]) > len(series) - 1:
                    subject = f'{party.name}: by the bus voltage, the clock of meter "{party.meter}"'
                    message = clock_message(subject, float(np.median(found)), "the others'", live=False)
                    yield Alert(float(own[0].min()), bus.name, party.name, CLOCK, "", "raised", message)


def _offset_s(one: Reals, other: Reals) -> float:
    """How far `one` is ahead, by the peak of the cross-correlation. It is 0 unless that is plain."""
    if min(one.shape[1], other.shape[1]) <= LEAST_CHANGES:
        return 0.0
    step_s = max(FINEST_STEP_S, *(float(np.median(np.diff(series[0]))) for series in (one, other)))
    (start, ours), (other_start, theirs) = _changes(one, step_s), _changes(other, step_s)
    if min(len(ours), len(theirs)) < LEAST_CHANGES:
        return 0.0
    size = 1 << (len(ours) + len(theirs)).bit_length()

    def sums(first: Reals, second: Reals) -> Reals:
        """Of their products, for each lag."""
        return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second[::-1], size), size)[: len(lags)]

    lags = np.arange(1 - len(theirs), len(ours))
    whole, other_whole = np.ones(len(ours)), np.ones(len(theirs))
    energy = sums(ours**2, other_whole) * sums(whole, theirs**2)
    correlation = sums(ours, theirs) / np.sqrt(np.maximum(energy, LEAST_ENERGY))
    correlation[sums(whole, other_whole) < max(LEAST_CHANGES, min(len(ours), len(theirs)) / 2)] = 0
    offsets_s, best = (lags + start - other_start) * step_s, int(correlation.argmax())
    if_right = correlation[np.abs(offsets_s) <= max(WRONG_S, step_s)].max(initial=0)
    return (
        float(offsets_s[best]) if correlation[best] > max(LEAST_CORRELATION, LEAST_GAIN * if_right) else 0.0
    )


def _changes(series: Reals, step_s: float) -> tuple[int, Reals]:
    """The first step's number, and the change from each step's mean to the next, which is 0 in a gap."""
    steps = np.rint(series[0] / step_s).astype(np.int64)
    first = int(steps[steps > np.median(steps) - MOST_STEPS / 2].min())  # not a stray stamp from years before
    inside = (steps >= first) & (steps < first + MOST_STEPS)
    with np.errstate(invalid="ignore"):
        means = np.bincount(steps[inside] - first, series[1, inside]) / np.bincount(steps[inside] - first)
    changes = np.nan_to_num(np.diff(means))
    largest = LARGEST_CHANGE * np.abs(changes).sum() / max(np.count_nonzero(changes), 1)
    return first, np.clip(changes / max(largest, TINY), -1, 1)

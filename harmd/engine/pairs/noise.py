"""A/B comparisons where nothing switched, and the two things that they tell.

They show how much a pair changes by itself, from drifting sources and meter noise. And they hold small pairs
of their own: a customer's harmonics follow its fundamental current and the background does not, so the part
of them that follows is as good as a small step.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Mask, Phasors, Reals, by_minute
from harmd.engine.align.orders import reindex
from harmd.engine.align.signals import Signals
from harmd.engine.pairs.comparison import PairSet
from harmd.engine.pairs.steps import Geometry

MEMORY_S = 2400.0  # a judgement: hundreds of comparisons, yet short against the day's rhythm
SHORTEST_MEMORY = 100  # comparisons, for meters that report seldom: they give a variance to 15 %
SHARED = 0.8  # of the slots from A to B: so many comparisons in a row share much the same drift
LOUDEST_MINUTE = 9.0  # times the fundamental's usual variance, or a tap change would hide an hour's jumps
SPAN_S = 1800.0  # the fluctuations distilled into one set of pairs: a judgement, between noise and delay
WANTED_COMPARISONS = 40  # comparisons, likewise: so many give a variance to about a quarter
WEAKEST_WAY = 1e-6  # of the strongest's power: a current that moves a thousandth as far is rounding
WEAKEST_OTHER = 1e-3  # of all the ways' power: what moves a thirtieth as far may be the meters' errors
LEAST_UNEXPLAINED = 0.05  # of the changes' variance: a judgement, as a few comparisons may fit by luck
COMPARISONS_A_WAY = 3  # they overlap, so it takes about this many to support one more way of moving


@dataclass(frozen=True)
class Quiet:
    """Arrays are [minute, comparison, party, ...], and zero where a step, dip or gap spoils a comparison."""

    time: Reals  # [minute]: of its last comparison
    valid: Mask
    v1_change: Reals
    i1_change: Phasors
    change: Reals
    v1: Reals  # [minute, party]: the operating point, in the last slot of the party's own comparisons
    i1: Phasors
    values: Reals
    largest: PairSet  # [minute, party]: the comparison in which the fundamental voltage changed most


def quiet_comparisons(signals: Signals, unsettled: Mask, stop: int, geometry: Geometry) -> Quiet:
    """The comparisons that end just before slot `stop`.

    `unsettled` is [minute, slot], over the slots that each minute's comparisons span.
    """
    minutes, length = len(unsettled), geometry.length
    each = unsettled.shape[1] - length + 1
    part = slice(stop - minutes * each - length + 1, stop)
    firsts: Ints = part.start + each * np.arange(minutes)
    absent = ~(signals.present & signals.closed)[firsts[:, None] + np.arange(unsettled.shape[1])]
    spoilt = unsettled[..., None] | absent
    valid = ~reduce(np.logical_or, [spoilt[:, lag : lag + each] for lag in range(length)])
    weight = valid / geometry.side

    def changes(series: Array) -> Array:
        apart = series[part][geometry.separation :] - series[part][: -geometry.separation]
        total = reduce(np.add, [apart[lag : lag + minutes * each] for lag in range(geometry.side)])
        masked: Array = by_minute(total, minutes) * weight.reshape(valid.shape + (1,) * (series.ndim - 2))
        return masked

    lasts = firsts + unsettled.shape[1] - 1
    latest = lasts[:, None] - valid[:, ::-1].argmax(axis=1), np.arange(valid.shape[2])
    point = signals.v1[latest], signals.i1[latest] * valid.any(axis=1), signals.values[latest]
    v1_change, i1_change, change = changes(signals.v1), changes(signals.i1), changes(signals.values)
    most = np.arange(minutes), np.abs(v1_change).sum(axis=2).argmax(axis=1)
    start = firsts + most[1]
    largest = PairSet.of(
        change[most],
        (signals.values[start] + signals.values[start + length - 1]) / 2,
        time=signals.time[start + geometry.side, None],
        v1_change=v1_change[most],
        i1_change=i1_change[most],
    )
    return Quiet(signals.time[lasts], valid, v1_change, i1_change, change, *point, largest)


@dataclass
class Noise:
    """Sums over quiet comparisons: theory.md, equation 3.2."""

    count: Reals  # [party, order]
    moments: Reals  # [party, order, observable, observable]
    v1_count: Reals  # [party]
    v1_moment: Reals

    @classmethod
    def empty(cls, parties: int, orders: int, observables: int) -> Self:
        shape = (parties, orders, observables, observables)
        return cls(np.zeros(shape[:2]), np.zeros(shape), np.zeros(parties), np.zeros(parties))

    @classmethod
    def by_minute(cls, quiet: Quiet) -> list[Self]:
        change = quiet.change.transpose(0, 2, 3, 1, 4)
        count = quiet.valid.sum(axis=1, dtype=np.float64)
        moments, v1_moment = change.swapaxes(3, 4) @ change, (quiet.v1_change**2).sum(axis=1)
        return list(map(cls, count[..., None], moments, count, v1_moment))

    def add(self, later: Self, slots: int, slot_s: float) -> None:
        """What came before fades by the time of so many `slots`."""
        keep = math.exp(-slots / max(MEMORY_S / slot_s, SHORTEST_MEMORY))
        self.moments = keep * self.moments + later.moments
        self.count = keep * self.count + later.count
        most = LOUDEST_MINUTE * self.v1_moment * later.v1_count / np.maximum(self.v1_count, 1)
        is_known = (self.v1_count >= WANTED_COMPARISONS) & (most > 0)
        self.v1_moment = keep * self.v1_moment + np.minimum(later.v1_moment, np.where(is_known, most, np.inf))
        self.v1_count = keep * self.v1_count + later.v1_count

    def of_fundamental(self) -> Self:
        """Without the harmonics."""
        return replace(self, count=0 * self.count, moments=0 * self.moments)

    def without(self, parties: list[int]) -> Self:
        """Without the harmonics of some parties."""
        if not parties:
            return self
        count, moments = self.count.copy(), self.moments.copy()
        count[parties] = moments[parties] = 0
        return replace(self, count=count, moments=moments)

    def is_louder(self, usual: Self, party: int) -> bool:
        """Whether a party's harmonic currents changed far more than they usually do."""
        now, then = (np.split(np.einsum("hoo->o", each.covariance(party)), 2)[1] for each in (self, usual))
        return bool(now.sum() > LOUDEST_MINUTE * then.sum() > 0)

    def covariance(self, party: int) -> Reals:
        covariance: Reals = self.moments[party] / np.maximum(self.count[party], 1)[:, None, None]
        return covariance

    def v1_variance(self, party: int) -> float:
        return float(self.v1_moment[party] / max(self.v1_count[party], 1))

    def move_to(self, old: Ints, new: Ints) -> None:
        self.count, self.moments = reindex(self.count, old, new, 1), reindex(self.moments, old, new, 1)


@dataclass
class FluctuationSums:
    """One party's quiet changes, regressed on the customers' active and reactive currents."""

    began: float
    time: float
    count: int
    overlap: float  # how many comparisons share each slot's noise
    gram: Reals  # [instrument, instrument]
    change: Reals  # [instrument, order, observable]
    i1_change: Phasors  # [instrument]
    v1: float
    middle: Reals  # [order, observable]
    largest: PairSet | None = None  # as in `Quiet`, while these are the sums of one minute
    load_s: complex = 0j  # its fundamental admittance
    own: int | None = None  # a customer's place among the customers

    @classmethod
    def by_minute(cls, quiet: Quiet, party: int, customers: Mask, geometry: Geometry) -> list[Self]:
        valid, change = quiet.valid[:, :, party], quiet.change[:, :, party]
        currents = np.ascontiguousarray(quiet.i1_change[:, :, customers] * valid[..., None])
        instruments = currents.view(np.float64).swapaxes(1, 2)
        time = quiet.time.tolist()
        columns = (
            time,
            time,
            valid.sum(axis=1).tolist(),
            [SHARED * geometry.separation] * len(time),
            instruments @ instruments.swapaxes(1, 2),
            (instruments @ change.reshape(*valid.shape, -1)).reshape(
                *instruments.shape[:2], *change.shape[2:]
            ),
            (instruments @ quiet.i1_change[:, :, party, None])[..., 0],
            quiet.v1[:, party].tolist(),
            quiet.values[:, party],
            [quiet.largest[minute][party : party + 1] for minute in range(len(time))],
            (quiet.i1[:, party] / np.maximum(quiet.v1[:, party], TINY)).tolist(),
            [int(customers[:party].sum()) if customers[party] else None] * len(time),
        )
        return list(map(cls, *columns))

    def __add__(self, later: Self) -> Self:
        part = later.count / max(self.count + later.count, 1)  # the operating point is the comparisons' mean
        return type(self)(
            self.began,
            later.time,
            self.count + later.count,
            self.overlap,
            self.gram + later.gram,
            self.change + later.change,
            self.i1_change + later.i1_change,
            self.v1 + part * (later.v1 - self.v1),
            self.middle + part * (later.middle - self.middle),
            None,
            self.load_s + part * (later.load_s - self.load_s),
            self.own,
        )

    @property
    def is_ripe(self) -> bool:
        return self.time - self.began >= SPAN_S and self.count >= WANTED_COMPARISONS

    def as_pairs(self) -> PairSet | None:
        """One pair for each independent way in which the customers' currents moved: equation 3.3.

        A customer is measured by the others' ways alone, with whatever follows its own current taken out.
        """
        others, least = np.eye(len(self.gram)), 0.0
        if self.own is not None:
            own = slice(2 * self.own, 2 * self.own + 2)
            others[own] -= np.linalg.pinv(self.gram[own, own], WEAKEST_WAY) @ self.gram[own]
            least = WEAKEST_OTHER * self.gram.trace()
        power, directions = np.linalg.eigh(others.T @ self.gram @ others)
        kept = power > max(WEAKEST_WAY * power.max(initial=0), least)
        kept[: max(len(kept) - self.count // COMPARISONS_A_WAY, 0)] = False
        if not kept.any() or not self.v1:
            return None
        weights = (others @ directions[:, kept] / np.sqrt(power[kept])).T
        change = np.einsum("pi,iho->pho", weights, self.change)
        middle = np.broadcast_to(self.middle, change.shape)
        return PairSet.of(
            change,
            middle,
            time=self.began,
            spread=self.overlap,
            v1=self.v1,
            i1_change=weights @ self.i1_change,
            load_s=self.load_s,
        )

    def unexplained(self, covariance: Reals) -> Reals:
        """These comparisons' `covariance`, less what the customers' currents explain: equation 3.4."""
        if not (pairs := self.as_pairs()):
            return covariance
        if (freedom := 1 - len(pairs) * self.overlap / self.count) <= 0:  # so few explain anything
            return covariance
        root = np.linalg.cholesky(
            covariance + np.einsum("hoo,op->hop", covariance, 1e-9 * np.eye(covariance.shape[1]))
        )
        ways = np.linalg.solve(root, pairs.change.transpose(1, 2, 0))
        explained, directions = np.linalg.eigh(ways @ ways.swapaxes(1, 2) / self.count)
        left = np.maximum(1 - explained, LEAST_UNEXPLAINED) / freedom
        axes = root @ directions
        return np.asarray(axes * left[:, None] @ axes.swapaxes(1, 2))

    def over(self, old: Ints, new: Ints) -> Self:
        """The same, for another set of orders."""
        return replace(
            self, change=reindex(self.change, old, new, 1), middle=reindex(self.middle, old, new, 0)
        )


@dataclass(frozen=True)
class CrossMoments:
    """One customer's quiet changes in every order at once, each in its natural sequence. Values are sums."""

    began: float
    time: float
    count: int
    independent: float  # what the comparisons are worth, as they overlap
    moments: Reals  # of each order's V, then I, then the fundamental I, as real numbers
    v1: float
    i1: complex
    phasors: Phasors  # [V and I, order]

    @classmethod
    def by_minute(cls, quiet: Quiet, party: int, natural: Ints, geometry: Geometry) -> list[Self]:
        def picked(values: Reals) -> Phasors:
            both = np.ascontiguousarray(values).view(np.complex128)
            both = both.reshape(*values.shape[:-1], 2, values.shape[-1] // 4)
            return both.swapaxes(-2, -3)[..., np.arange(len(natural)), natural]

        count, time = quiet.valid[:, :, party].sum(axis=1), quiet.time.tolist()
        harmonics = picked(quiet.change[:, :, party]).reshape(*quiet.valid.shape[:2], 2 * len(natural))
        changes = np.concatenate([harmonics, quiet.i1_change[:, :, party, None]], axis=2)
        parts = np.ascontiguousarray(changes).view(np.float64)
        columns = (
            count.tolist(),
            (count / (SHARED * geometry.separation)).tolist(),
            parts.swapaxes(1, 2) @ parts,
            (count * quiet.v1[:, party]).tolist(),
            (count * quiet.i1[:, party]).tolist(),
            count[:, None, None] * picked(quiet.values[:, party]),
        )
        return list(map(cls, time, time, *columns))

    def __add__(self, later: Self) -> Self:
        sums = [a + b for a, b in zip(vars(self).values(), vars(later).values(), strict=True)]
        return type(self)(self.began, later.time, *sums[2:])

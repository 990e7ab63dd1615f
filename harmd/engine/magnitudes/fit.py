"""Finds the unknowns of `model` from the samples: theory.md, equations 10.4 and 10.5.

Magnitudes can fit several sets of angles, and the errors are far from Gaussian. So the fit is made many times
from random starts, with and without a bank in each feeder. The likely ones go on, each with its own draw from
the priors and its own resampling of the data. That is randomised maximum likelihood, and the fits stand for
the posterior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Reals
from harmd.core.results import WINDOW_S
from harmd.core.roster import Roster
from harmd.engine.impedance.fit import DEGREES_OF_FREEDOM
from harmd.engine.magnitudes.model import SMALL, MeterRoles, Observed, Places, SolvedBus, Unknowns, solve
from harmd.engine.magnitudes.priors import (
    bank_hypotheses,
    beyond,
    passive_feeders,
    supply_prior,
    vector_prior,
)
from harmd.engine.magnitudes.samples import MagnitudeSamples

STARTS, BANK_STARTS = 20, 4  # without a bank, and for each one; fewer miss the best angles of three feeders
FITS = 16  # they give their own spread to 18 %
FIRST_PASSES, LAST_PASSES = 10, 5  # of Gauss-Newton, by when the shares have stopped moving
BLOCK = 12  # samples that are resampled together, as their errors are related
FIRST_BLOCKS, LAST_BLOCKS = 14, 60  # the most that the starts use, and the fits: more change little
MEMORY_S = 3600.0  # of the background's wander, which the differences take out
# The model is rough, so no record counts for more windows than these: against the priors, between rival
# angles, and between banks. They are judgements, which the accuracy benchmark's coverage follows.
WORTH, ANGLE_WORTH, BANK_WORTH = 80.0, 15.0, 20.0
LONGEST_TURN = 0.7  # radians in one pass, within which a sine is nearly straight
SENSORS = 0.01  # of a current: the least residual. A voltage's changes are ten times better
ORDER_SD = 0.08  # of |Z| / h between the orders, as for a transformer in `impedance/supply`
ADMITTANCE_SD = 0.7  # of what a feeder's load suggests, as its motors and rectifiers are not known
PASSIVE_ANGLE = np.radians(80)  # of a passive feeder's admittance: a bank, or one above its tuning
UNTIED = 0.2  # of a feeder's own `_led` stays where an incomer is metered, as that gives only one equation
SHALLOWEST = 0.3  # the cosine between a current and its source, below which the one says nothing of the other


@dataclass(frozen=True)
class Fit:
    """All that a window needs."""

    began: float  # its first and last samples' times
    time: float
    samples: int
    orders: Ints
    layout: MeterRoles
    unknowns: Unknowns
    scatter_v: Reals  # [order]: the rms by which |V| departs from what is expected; NaN if it was not seen
    hidden: Reals  # these two as in `priors.Passive`
    most_s: Reals
    led: Reals  # [feeder, order]: see `_led`

    def over(self, orders: Ints) -> Self:
        """For some of its orders."""
        at = self.orders.searchsorted(orders)
        vector, *others = vars(self.unknowns).values()
        return replace(
            self,
            orders=orders,
            layout=replace(self.layout, usual_a=self.layout.usual_a[np.append(0, at + 1)]),
            unknowns=Unknowns(vector[:, at], *(part[..., at] for part in others)),
            **{name: getattr(self, name)[..., at] for name in ("scatter_v", "hidden", "most_s", "led")},
        )


class _Data(NamedTuple):
    seen: Observed
    linked: Mask  # [1, order, sample from the second]: it follows the one before
    step_s: float

    @classmethod
    def of(
        cls,
        samples: MagnitudeSamples,
        most_blocks: int,
        step_s: float,
        layout: MeterRoles,
        orders: Ints,
        roster: Roster,
    ) -> Self:
        chosen = np.linspace((len(samples) - 1) // BLOCK, 0, most_blocks).round()
        some = samples[np.flatnonzero(np.isin(np.arange(len(samples)) // BLOCK, chosen))]
        seen = Observed.of(some, layout, orders, roster)
        linked = seen.given[..., 1:] & seen.given[..., :-1] & (np.diff(some.time) < 1.5 * step_s)
        return cls(seen, linked, step_s)

    def changes(self, values: Array) -> Array:
        return np.asarray(values[..., 1:] - np.float32(np.exp(-self.step_s / MEMORY_S)) * values[..., :-1])

    def tempering(self, worth: float) -> Reals:
        """[order]: what each sample counts for, so that all count for at most `worth` windows."""
        worth *= np.sqrt(WINDOW_S / self.step_s)  # less changes in a shorter step, as in a random walk
        return np.asarray(worth / np.maximum(self.linked[0].sum(axis=1), worth))


def fit_samples(
    samples: MagnitudeSamples, step_s: float, orders: Ints, roster: Roster, supply_ohm: Reals
) -> Fit | None:
    """`supply_ohm` is [order]: |Z| where other meters have measured it, or NaN."""
    layout = MeterRoles.of(samples, roster)
    if not layout.feeders:
        return None
    rng = np.random.default_rng(0)  # so that the same readings give the same shares
    few, data = (
        _Data.of(samples, most, step_s, layout, orders, roster) for most in (FIRST_BLOCKS, LAST_BLOCKS)
    )
    seen = data.seen
    mean, sd = vector_prior(seen, supply_prior(samples, layout, roster), supply_ohm)
    passive = passive_feeders(seen, data.linked, np.exp(mean[:, 0]))
    unknowns = _refined(data, _likely_starts(few, mean, sd, passive.is_so, rng), mean, sd, rng)
    found = solve(seen, unknowns)
    misses = (seen.voltage - np.abs(found.expected)) ** 2 * seen.given
    scatter_v = np.median(np.sqrt(misses.sum(axis=2) / np.maximum(seen.given.sum(axis=2), 1)), axis=0)
    scatter_v[data.linked[0].sum(axis=1) < BLOCK / 2] = np.nan
    times = samples.time[[0, -1]].tolist()
    return Fit(
        times[0],
        times[1],
        len(samples),
        orders,
        layout,
        unknowns,
        scatter_v,
        passive.hidden,
        passive.most_s,
        _led(data, found),
    )


def _led(data: _Data, found: SolvedBus) -> Reals:
    """[feeder, order]: the slope that it would show if its whole admittance were taken for a source.

    That is large where a feeder moves little by itself, and the background leads its current.
    """
    background, own = np.diff(data.seen.voltage - np.abs(found.expected)), np.diff(np.abs(found.sources[:-1]))
    moved, by_itself = ((changes**2 * data.linked).sum(axis=-1) for changes in (background, own))
    ratio = np.abs(found.drawn).sum(axis=-1) / data.seen.voltage.sum(axis=-1)
    led = np.median(ratio * moved / (by_itself + SMALL), axis=1)
    if np.isfinite(data.seen.incomer).any():  # which ties each feeder's angle to that of the best
        led = np.minimum(led, led.min(axis=0) + UNTIED * led)
    return np.asarray(led)


def _likely_starts(data: _Data, mean: Reals, sd: Reals, passive: Mask, rng: np.random.Generator) -> Unknowns:
    """`FITS` rough solutions, each about as often as it is probable."""
    seen, at = data.seen, Places.of(len(passive))
    banks, chance = bank_hypotheses(seen, passive)
    counts = np.array([STARTS] + [BANK_STARTS] * (len(chance) - 1))
    hypothesis = np.repeat(np.arange(len(chance)), counts)
    centre = np.repeat(mean[None], len(hypothesis), axis=0)
    centre[..., at.angle] = rng.uniform(-np.pi, np.pi, centre[..., at.angle].shape)
    vector, bank_s = centre.copy(), banks[:, hypothesis, None] * seen.orders
    vector[..., at.background.start] = seen.voltage.mean(axis=2)
    sign = 1 - 2 * (np.arange(len(hypothesis)) % 2)[:, None]
    is_passive = np.broadcast_to(passive[:, None], bank_s.shape)
    admittance = np.where(is_passive, np.exp(1j * PASSIVE_ANGLE * sign), 1j * bank_s).astype(np.complex64)
    unknowns = Unknowns(vector, admittance, is_passive, (bank_s > 0) & (sign < 0))
    for _ in range(FIRST_PASSES):
        found = solve(seen, unknowns)
        unknowns, cost = _improve(data, found, unknowns, centre, sd, data.tempering(WORTH)[:, None])
    cost += _sources_cost(data, found, unknowns)

    best = np.minimum.reduceat(cost, counts.cumsum() - counts)
    # The orders share their steps, so together they count as two.
    evidence = 2 * (best * data.tempering(BANK_WORTH)).mean(axis=1)
    chosen = _evenly(np.log(chance) - evidence, (np.arange(FITS) + 0.5) / FITS)
    starts = np.zeros((FITS, len(seen.orders)), np.int64)
    for one in np.unique(chosen).tolist():
        own, count = np.flatnonzero(hypothesis == one), np.count_nonzero(chosen == one)
        by_order = -(cost[own] * data.tempering(ANGLE_WORTH)).T
        starts[chosen == one] = own[
            np.transpose([_evenly(x, (np.arange(count) + 0.5) / count) for x in by_order])
        ]
    return unknowns.of_fits(starts)


def _evenly(log_chance: Reals, quantiles: Reals) -> Ints:
    """The alternatives at these quantiles, with the likeliest first."""
    ranked = np.argsort(-log_chance)
    upto = np.exp(log_chance[ranked] - log_chance.max()).cumsum()
    return np.asarray(ranked[np.minimum(upto.searchsorted(quantiles * upto[-1]), len(ranked) - 1)])


def _sources_cost(data: _Data, found: SolvedBus, unknowns: Unknowns) -> Reals:
    """[fit, order]: minus the log likelihood of the feeders' own changes: theory.md, equation 10.5.

    A feeder's source cannot follow the voltage that the others cause, so the right bank leaves it calmest.
    """
    seen, size, drops = data.seen, np.abs(found.ohms), found.drops[:-1]
    load = np.diff(np.abs(seen.load_s.real))[:, None, None] * data.linked
    levels = np.abs(found.sources[:-1]) / size
    # Where no source gives the measured current, what is left over counts as a change too.
    short = np.abs(found.sources[:-1] - drops - found.drawn)[..., 1:] / size
    changes = np.hypot(beyond(np.diff(levels) * data.linked, load), short)
    least = SENSORS * seen.current.mean(axis=-1, keepdims=True) + SMALL
    cosine = np.abs((drops * found.direction.conj()).real) / (np.abs(drops) + SMALL)
    stretch = (np.log(np.maximum(cosine[..., 1:], SHALLOWEST)) * data.linked).sum(axis=-1)
    return np.asarray(((_weights(changes, data.linked, least)[1] + stretch) * ~unknowns.passive).sum(axis=0))


def _refined(data: _Data, unknowns: Unknowns, mean: Reals, sd: Reals, rng: np.random.Generator) -> Unknowns:
    seen, at, sd = data.seen, Places.of(len(data.seen.current)), sd.copy()
    centre = np.repeat(mean[None], FITS, axis=0)
    centre[..., at.angle] = unknowns.vector[..., at.angle]
    draws = _balanced(rng, centre.shape)
    centre[..., 1:] += (sd * draws)[..., 1:]
    line = centre[..., 0] = mean[:, 0] + sd[:, 0] * draws[:, :1, 0]
    own, common = (_balanced(rng, (FITS, 2, count, 1)) for count in (len(seen.current), 1))
    real, imaginary = np.moveaxis(own + common, 0, 2) / np.sqrt(2)  # like feeders err alike
    error = (
        ADMITTANCE_SD * np.abs(seen.admittance.mean(axis=-1)) * (real + 1j * imaginary) * ~unknowns.passive
    )
    unknowns = replace(unknowns, admittance=(unknowns.admittance + error).astype(np.complex64))
    blocks = np.arange(data.linked.shape[2]) // BLOCK
    weight = rng.exponential(size=(FITS, 1, blocks.max() + 1))[..., blocks]  # the Bayesian bootstrap
    weight = weight * data.tempering(WORTH)[:, None]
    for number in range(LAST_PASSES):
        unknowns, _ = _improve(data, solve(seen, unknowns), unknowns, centre, sd, weight)
        if not number:  # from here on the orders lend one another their |Z| / h
            shared = np.median(unknowns.vector[..., 0] - line, axis=1, keepdims=True)
            sd[:, 0] = np.minimum(sd[:, 0], ORDER_SD)
            centre[..., 0] = line + shared + sd[:, 0] * _balanced(rng, line.shape)
    return unknowns


def _balanced(rng: np.random.Generator, shape: tuple[int, ...]) -> Reals:
    """Normal draws in opposite pairs along the first axis, so that few of them have no bias."""
    half = rng.normal(size=(shape[0] // 2, *shape[1:]))
    return np.stack([half, -half], axis=1).reshape(shape)


def _weights(changes: Array, counted: Array, least: Array) -> tuple[Array, Reals]:
    """Student-t weights, and the logarithm of the residuals' size."""
    count = np.maximum(counted.sum(axis=-1, keepdims=True), 1)
    variance = np.pi / 2 * ((np.abs(changes) * counted).sum(axis=-1, keepdims=True) / count) ** 2 + least**2
    weight = counted * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variance + changes**2)
    return weight.astype(np.float32), (count * np.log(variance) / 2)[..., 0]


def _improve(
    data: _Data, found: SolvedBus, unknowns: Unknowns, centre: Reals, sd: Reals, resampled: Array
) -> tuple[Unknowns, Reals]:
    """One Gauss-Newton pass over equations 10.4. Also minus the log posterior before it, [fit, order]."""
    seen, feeders = data.seen, len(data.seen.current)
    at, size = Places.of(feeders), np.abs(found.ohms)
    apart = (unknowns.vector - centre) / sd
    precision = np.broadcast_to(np.eye(at.size) / sd[..., None] ** 2, (*apart.shape, at.size)).copy()
    score, cost = -apart / sd, (np.delete(apart, at.angle, axis=-1) ** 2).sum(axis=-1) / 2
    has_source = ~unknowns.passive[..., None]

    def gradient(along: Array, parts: Array, of_size: Array | float, background: bool) -> Array:
        """[fit, order, place, sample], of Re(along x the sum of `parts`)."""
        rows = np.zeros((*apart.shape, along.shape[-1]), np.float32)
        turning = -(along * parts[:-1]).imag * has_source
        rows[:, :, 0] = of_size
        rows[:, :, at.angle], rows[:, :, at.drift] = (
            np.moveaxis(x, 0, 2) for x in (turning, turning * seen.level)
        )
        both = np.stack([along.real, -along.imag], axis=2)
        rows[:, :, at.remainder] = both * (size * seen.remainder_a)[:, :, None]
        if background:
            rows[:, :, at.background] = (both[:, :, :, None] * seen.daily).reshape(
                *rows.shape[:2], -1, rows.shape[3]
            )
        return rows

    def take(misses: Array, rows: Array, least: Array) -> None:
        nonlocal cost
        given = np.isfinite(misses)
        changes, slopes = data.changes(np.where(given, misses, 0)), data.changes(rows)
        counted = data.linked & given[..., 1:] & given[..., :-1]
        weight, log_size = _weights(changes, counted, least + SMALL)
        weighted = slopes * (weight * resampled.astype(np.float32))[:, :, None]
        precision[...] += weighted @ slopes.swapaxes(2, 3)
        score[...] += (weighted @ changes[..., None])[..., 0]
        cost = cost + log_size

    length = np.abs(found.expected) + SMALL
    along = found.expected.conj() / (length * found.divisor)
    scaled = found.sources.sum(axis=0) - (found.divisor - 1) * found.expected
    least = SENSORS / 10 * seen.voltage.mean(axis=2, keepdims=True)
    take(seen.voltage - length, gradient(along, found.sources, (along * scaled).real, True), least)
    total = found.drops.sum(axis=0)
    if np.isfinite(seen.incomer).any():
        least = SENSORS * seen.current.sum(axis=0).mean(axis=2, keepdims=True)
        rows = gradient(total.conj() / (np.abs(total) * size + SMALL), found.drops, 0, False)
        take(seen.incomer - np.abs(total) / size, rows, least)
    for meter in np.flatnonzero(np.isfinite(seen.angle).any(axis=(1, 2, 3))).tolist():
        own = np.arange(feeders + 1) == meter if meter < feeders else np.ones(feeders + 1, bool)
        parts = found.drops * own[:, None, None, None]
        drop = parts.sum(axis=0) + SMALL
        across = -1j * along / length
        rows = gradient(-1j / drop, parts, 0, False)
        rows[:, :, at.remainder] *= own[-1]
        rows -= gradient(across, found.sources, (across * scaled).real, True)
        misses = np.angle(-np.exp(1j * seen.angle[meter]) * found.ohms * found.voltage * drop.conj())
        take(misses, rows, np.full(1, SENSORS))

    step = np.linalg.solve(precision, score[..., None])[..., 0]
    longest = np.abs(step / np.where(np.arange(at.size) < at.background.start, LONGEST_TURN, sd / 2)).max(
        axis=-1
    )
    return replace(unknowns, vector=unknowns.vector + step / np.maximum(longest, 1)[..., None]), cost

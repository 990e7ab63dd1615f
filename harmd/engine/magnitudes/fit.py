"""Finds the unknowns of `model` from the samples: method.md, equations 10.4 to 10.6.

Magnitudes can fit several sets of angles, and the errors are far from Gaussian. So the fit is made many times
from random starts, of which the likely ones go on, each with its own draw from the priors and its own
resampling of the data. That is randomised maximum likelihood, and the fits stand for the posterior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Mask, Reals
from harmd.core.roster import Roster
from harmd.engine.impedance.loads import HIDDEN_BANK, SMALLEST_BANK, USUAL_LAG, USUAL_LAG_SD
from harmd.engine.impedance.supply import GUESS_SD, NAMEPLATE_SD, SHORT_CIRCUIT_RATIO
from harmd.engine.magnitudes.model import (
    LOAD_ANGLE,
    SMALL,
    SUPPLY_ANGLE,
    Layout,
    Observed,
    Places,
    Solution,
    Unknowns,
    solve,
)
from harmd.engine.magnitudes.samples import Samples

STARTS, FITS = 32, 16  # fewer starts miss the best angles of three feeders; 16 fits give their spread to 18 %
FIRST_PASSES, LAST_PASSES = 12, 7  # of Gauss-Newton, by when the shares have stopped moving
BLOCK = 12  # samples that are resampled together, as their errors are related
FIRST_BLOCKS, LAST_BLOCKS = 16, 80  # the most that the starts use, and the fits: more change little
MEMORY_S = 3600.0  # of the background's wander, which the differences take out
DEGREES_OF_FREEDOM = 5.0  # of the residuals, as for pairs
MODEL_SAMPLES = (
    60.0  # the model is rough, so between rival angles no record counts for more samples than this
)
LONGEST_TURN = 0.7  # radians in one pass, within which a sine is nearly straight

# The priors' standard deviations. All are judgements.
ANGLE_SD = 1.2  # radians: next to any angle
DRIFT_SD = 0.02  # radians of fundamental as the current doubles: the load angle of a transformer
BACKGROUND_SD, DAILY_SD = 1.5, 0.2  # of the bus's level: sources may cancel; a daily term is a part of it
REMAINDER_SD = 0.5  # of its fundamental, over the order: a tenth at the 5th
ADMITTANCE_SD = 0.4  # of what the load suggests
BANKS = 0.15
BANK_ERROR = 0.15
WORTH = 100
ORDER_SD = 0.08
FUNDAMENTAL_SD = 0.4  # of ln |Z| from the fundamental's own dV/dI, where the load's angle is a guess
SENSORS = 0.01  # the least residual, of the quantity
PASSIVE = 0.3  # a current whose ratio to the voltage moves less than this part of the voltage has no source
FOLLOWS = 0.5  # the correlation with its own load, beyond which the voltage is that feeder's doing
PASSIVE_ANGLE = np.radians(80)  # of a passive feeder's admittance, either way


@dataclass(frozen=True)
class Fit:
    """All that a window needs."""

    time: float
    samples: int
    orders: Ints
    layout: Layout
    unknowns: Unknowns
    scatter_v: Reals  # [order]: the rms by which |V| departs from what is expected
    hidden: Reals  # [feeder, order]: how much of a passive feeder's current could be a source's


class _Data(NamedTuple):
    seen: Observed
    linked: Mask  # [1, order, sample from the second]: it follows the one before
    keep: float  # of that one's residual

    def changes(self, values: Array) -> Array:
        return np.asarray(values[..., 1:] - np.float32(self.keep) * values[..., :-1])


def fit_samples(
    samples: Samples, step_s: float, orders: Ints, roster: Roster, supply_ohm: Reals
) -> Fit | None:
    """`supply_ohm` is [order]: |Z| where other meters have measured it, or NaN."""
    layout = Layout.of(samples, roster)
    if not layout.feeders or not len(orders):
        return None
    rng = np.random.default_rng(0)  # so that the same readings give the same shares

    def prepared(most_blocks: int) -> _Data:
        blocks = -(-len(samples) // BLOCK)
        chosen = np.unique(np.linspace(blocks - 1, 0, most_blocks).round())
        some = samples[np.flatnonzero(np.isin(np.arange(len(samples)) // BLOCK, chosen))]
        seen = Observed.of(some, layout, orders, roster)
        linked = seen.given[..., 1:] & seen.given[..., :-1] & (np.diff(some.time) < 1.5 * step_s)
        return _Data(seen, linked, float(np.exp(-step_s / MEMORY_S)))

    few, data = prepared(FIRST_BLOCKS), prepared(LAST_BLOCKS)
    seen, at = data.seen, Places.of(len(layout.feeders))
    mean, sd = _prior(seen, at, *_supply(samples, layout, orders, roster, supply_ohm))
    chance, hidden = _passive(data, np.exp(mean[:, 0]))

    vector = np.repeat(mean[None], STARTS, axis=0)
    vector[..., at.angle] = rng.uniform(-np.pi, np.pi, vector[..., at.angle].shape)
    vector[..., at.background.start] = seen.voltage.mean(axis=2)
    passive = rng.random((len(chance), STARTS, 1)) < chance[:, None]
    direction = np.exp(1j * PASSIVE_ANGLE * rng.choice([-1, 1], passive.shape))
    unknowns = Unknowns(vector, (passive * direction).astype(np.complex64), passive)
    centre = np.repeat(mean[None], STARTS, axis=0)
    centre[..., at.angle] = vector[..., at.angle]
    for _ in range(FIRST_PASSES):
        unknowns, cost = _improve(few, solve(few.seen, unknowns), unknowns, centre, sd, np.ones(1))
    unknowns = unknowns.of_fits(_likely(cost, few.linked.sum(axis=2)))

    centre = np.repeat(mean[None], FITS, axis=0)
    centre[..., at.angle] = unknowns.vector[..., at.angle]
    centre += sd * _balanced(rng, centre.shape)
    blocks = np.arange(data.linked.shape[2]) // BLOCK
    weight = rng.exponential(size=(FITS, 1, blocks.max(initial=0) + 1))[..., blocks]  # the Bayesian bootstrap
    weight = weight * np.minimum(WORTH / np.maximum(data.linked.sum(axis=2, keepdims=True), 1), 1)
    banks = _Banks.drawn(seen, rng)
    unknowns = banks.within(unknowns, banks.prior_s * (banks.luck < banks.chance))
    line = mean[:, 0] + (centre - mean)[:, :1, 0]
    centre[..., 0] = line
    for number in range(LAST_PASSES):
        found = solve(seen, unknowns)
        unknowns, _ = _improve(data, found, unknowns, centre, sd, weight)
        if number < LAST_PASSES - 2:
            unknowns = banks.learnt(data, found, unknowns, weight)
        if number == 1:
            centre[..., 0] = (
                line
                + np.median(unknowns.vector[..., 0] - line, axis=1, keepdims=True)
                + ORDER_SD * _balanced(rng, line.shape)
            )
            sd[:, 0] = np.minimum(sd[:, 0], ORDER_SD)
    misses = (seen.voltage - np.abs(solve(seen, unknowns).expected)) ** 2 * seen.given
    scatter_v = np.median(np.sqrt(misses.sum(axis=2) / np.maximum(seen.given.sum(axis=2), 1)), axis=0)
    scatter_v[data.linked[0].sum(axis=1) < BLOCK / 2] = np.nan
    return Fit(
        float(samples.time[-1]), len(samples), orders, layout, unknowns, scatter_v.astype(float), hidden
    )


def _balanced(rng: np.random.Generator, shape: tuple[int, ...]) -> Reals:
    """Normal draws in opposite pairs along the first axis, so that few of them have no bias."""
    half = rng.normal(size=(shape[0] // 2, *shape[1:]))
    return np.stack([half, -half], axis=1).reshape(shape)


def _supply(
    samples: Samples, layout: Layout, orders: Ints, roster: Roster, measured_ohm: Reals
) -> tuple[Reals, Reals]:
    """[order]: ln |Z| and its sd, from other meters, the fault level, the fundamental or else the load."""
    bus, meters = roster.bus, layout.incomers or layout.feeders
    angle = np.nan_to_num(samples.angle[:, 0, meters], nan=-np.arctan(USUAL_LAG))
    drawn = (samples.current[:, 0, meters] * np.cos(angle + SUPPLY_ANGLE)).sum(axis=1)
    load_a = max(float(layout.usual_a[0, meters].sum()), float(layout.usual_a[1:, meters].sum()), TINY)
    ohms, sd = bus.phase_voltage_v / load_a / SHORT_CIRCUIT_RATIO, GUESS_SD
    di, dv = np.diff(drawn), np.diff(samples.voltage[:, 0])
    di, dv = (part[np.isfinite(di + dv)] for part in (di, dv))
    if bus.fault_level_mva:
        ohms, sd = bus.phases * bus.phase_voltage_v**2 / (1e6 * bus.fault_level_mva), NAMEPLATE_SD
    elif len(di) >= BLOCK and (large := np.abs(di) > np.percentile(np.abs(di), 75)).any():
        low, middle, high = np.percentile(-dv[large] / di[large], [25, 50, 75])  # a tap's step is an outlier
        if middle > 0 and (error := (high - low) / np.sqrt(large.sum()) / middle) < FUNDAMENTAL_SD:
            ohms, sd = middle, np.hypot(FUNDAMENTAL_SD, error)
    is_known = np.isfinite(measured_ohm)
    return np.log(np.where(is_known, measured_ohm, ohms * orders)), np.where(is_known, 5 * SENSORS, sd)


def _prior(seen: Observed, at: Places, log_ohm: Reals, log_sd: Reals) -> tuple[Reals, Reals]:
    """[order, place]: the means and standard deviations."""
    mean, sd = np.zeros((2, len(seen.orders), at.size))
    level, orders = np.sqrt((seen.voltage[0] ** 2).mean(axis=1, keepdims=True)), seen.orders[:, None]
    mean[:, 0], sd[:, 0] = log_ohm, log_sd
    sd[:, at.angle], sd[:, at.drift], sd[:, at.remainder] = ANGLE_SD, DRIFT_SD * orders, REMAINDER_SD / orders
    terms = len(seen.daily)
    sd[:, at.background] = level * np.tile([BACKGROUND_SD] + [DAILY_SD] * (terms - 1), 2)
    return mean, sd


def _passive(data: _Data, supply_ohm: Reals) -> tuple[Reals, Reals]:
    """[feeder, order]: the chance that it has no source, and `Fit.hidden`: method.md, equation 10.6.

    The only source on a bus also keeps its ratio to the voltage, but then that ratio is the supply's.
    """
    seen, linked = data.seen, data.linked
    load = np.diff(np.log(np.abs(seen.load_s) + SMALL))[:, None, None] * linked
    current, voltage = (np.diff(np.log(part + SMALL)) * linked for part in (seen.current, seen.voltage))

    def beyond_load(values: Array) -> Array:
        slope = (values * load).sum(axis=-1) / ((load**2).sum(axis=-1) + TINY)
        return np.asarray(np.abs(values - slope[..., None] * load))

    def typical(sizes: Array) -> Reals:
        """Not the mean, as a bank may switch."""
        ranked, count = np.sort(sizes * linked, axis=-1), linked.sum(axis=-1, keepdims=True)
        middle = np.broadcast_to(
            np.minimum(linked.shape[-1] - count // 2, linked.shape[-1] - 1), (len(sizes), *count.shape)
        )
        return np.asarray(np.take_along_axis(ranked, middle, -1)[:, 0, :, 0])

    ratio = np.minimum(typical(beyond_load(current - voltage)), typical(np.abs(current - voltage)))
    ratio = ratio / (typical(beyond_load(voltage)) + TINY)
    follows = (voltage * load).sum(axis=-1) / np.sqrt(
        (voltage**2).sum(axis=-1) * (load**2).sum(axis=-1) + TINY
    )
    is_like_supply = np.abs(
        np.log(supply_ohm * np.median(seen.current / seen.voltage, axis=-1)[:, 0] + TINY)
    ) < np.log(2)
    steady = (ratio < PASSIVE) & (follows[:, 0] < FOLLOWS)
    return steady * np.where(is_like_supply & (len(seen.current) == 1), 0.5, 1.0), np.minimum(ratio, 1)


def _weights(changes: Array, counted: Array, least: Array) -> tuple[Array, Reals]:
    """Student-t weights, and the logarithm of the residuals' size."""
    count = np.maximum(counted.sum(axis=-1, keepdims=True), 1)
    variance = np.pi / 2 * ((np.abs(changes) * counted).sum(axis=-1, keepdims=True) / count) ** 2 + least**2
    weight = counted * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variance + changes**2)
    return weight.astype(np.float32), (count * np.log(variance) / 2)[..., 0]


def _improve(
    data: _Data, found: Solution, unknowns: Unknowns, centre: Reals, sd: Reals, resampled: Array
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


def _likely(cost: Reals, samples: Ints) -> Ints:
    """[fit, order]: starts, each about as often as it is probable."""
    chance = np.exp((cost.min(axis=0) - cost) / np.maximum(samples / MODEL_SAMPLES, 1))
    ranked = cost.argsort(axis=0)
    upto = np.take_along_axis(chance, ranked, 0).cumsum(axis=0) / chance.sum(axis=0)
    places = (upto < ((np.arange(FITS) + 0.5) / FITS)[:, None, None]).sum(axis=1)
    return np.take_along_axis(ranked, places, 0)


@dataclass(frozen=True)
class _Banks:
    """Each fit's draws for the feeders' admittances. Arrays are [feeder, fit, order or 1]."""

    orders: Ints
    load: Array  # its admittance's departure from what its load suggests
    chance: Reals  # that it has a capacitor bank
    luck: Reals  # it has one in this fit while the chance is greater
    mean_s: Reals  # of that bank, at the fundamental
    sd_s: Reals
    prior_s: Reals
    floor_s: Reals

    @classmethod
    def drawn(cls, seen: Observed, rng: np.random.Generator) -> "_Banks":
        usual, load_s = np.abs(seen.admittance.mean(axis=-1)), seen.load_s.mean(axis=1)[:, None, None]
        real, imaginary, bank = np.moveaxis(_balanced(rng, (FITS, 3, len(usual), 1)), 0, 2)
        size = np.abs(load_s) + TINY
        has_power = np.abs(np.angle(load_s) - LOAD_ANGLE) > 1e-4
        implied = np.maximum(USUAL_LAG * np.abs(load_s.real) + load_s.imag, 0)
        chance = np.where(has_power, np.clip(implied / (USUAL_LAG_SD * size) - 0.5, HIDDEN_BANK, 0.95), BANKS)
        mean_s = np.where(has_power, np.maximum(implied, SMALLEST_BANK * size), USUAL_LAG * size)
        sd_s = USUAL_LAG_SD * size
        luck = (rng.permuted(np.tile(np.arange(FITS), (len(usual), 1)), axis=1)[..., None] + 0.5) / FITS
        load = ADMITTANCE_SD * usual * (real + 1j * imaginary)
        return cls(
            seen.orders, load, chance, luck, mean_s, sd_s, np.abs(mean_s + sd_s * bank), BANK_ERROR * size
        )

    def within(self, unknowns: Unknowns, bank_s: Reals) -> Unknowns:
        admittance = np.where(unknowns.passive, unknowns.admittance, self.load + 1j * self.orders * bank_s)
        return replace(unknowns, admittance=admittance.astype(np.complex64))

    def learnt(self, data: _Data, found: Solution, unknowns: Unknowns, resampled: Array) -> Unknowns:
        """A feeder's source cannot follow the voltage that the others cause: method.md, equation 10.5."""
        seen, sources = data.seen, found.sources[:-1]
        others = (found.voltage - sources / found.divisor) * found.ohms * found.direction.conj()
        load = np.diff(np.abs(seen.load_s.real))[:, None, None] * data.linked
        counted = data.linked & ~unknowns.passive[..., None]

        def beyond_load(values: Array) -> Array:
            slope = (values * load).sum(axis=-1) / ((load**2).sum(axis=-1) + TINY)
            return np.asarray(values - slope[..., None] * load)

        slopes, changes = (
            beyond_load(self.orders[:, None] * np.diff(others.imag)),
            beyond_load(np.diff(np.abs(sources))),
        )
        least = SENSORS * np.abs(found.drops[:-1]).mean(axis=-1, keepdims=True) + SMALL
        weighted = slopes * _weights(changes, counted, least)[0] * resampled
        precision = (weighted * slopes).sum(axis=-1) + TINY
        each_s = (unknowns.admittance - self.load).imag / self.orders + (weighted * changes).sum(
            axis=-1
        ) / precision
        precision = 1 / (1 / precision + self.floor_s**2)
        variance = 1 / (precision.sum(axis=-1, keepdims=True) + TINY)
        seen_s = (precision * each_s).sum(axis=-1, keepdims=True) * variance
        both = variance + self.sd_s**2
        odds = (seen_s**2 / variance - (seen_s - self.mean_s) ** 2 / both + np.log(variance / both)) / 2
        odds += np.log(self.chance / (1 - self.chance))
        bank_s = np.maximum(seen_s * self.sd_s**2 + self.prior_s * variance, 0) / both
        return self.within(unknowns, bank_s * (odds > np.log(self.luck / (1 - self.luck))))

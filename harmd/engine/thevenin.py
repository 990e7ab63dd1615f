"""What a party's pairs say about its impedance.

A party that stayed still has the same source on both sides of a pair, so dV = Z dI. A utility is solved for
Z. A customer, being nearly a current source, is solved for Y in dI = Y dV. Call either unknown t, in dy = t
dx. Without angles only the size of the source can be compared, and |y - t x|^2 is the same on both sides.
Either way the residual, which is the source's own drift, has the form

    e = f0 - Re(t) f1 - Im(t) f2 + |t|^2 f3

where each f is a change that the meter saw. The quiet comparisons give the covariance of the f, which is used
twice. It weights the residuals. And since drift moves x as well as y, which biases plain regression, the part
of each f that goes with the residual is taken out before solving (errors in variables).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from harmd.engine.arrays import Mask, Phasors, Reals, mean_along
from harmd.engine.blend import Information
from harmd.engine.components import Basis

TAILS = 5.0  # degrees of freedom of the residuals: now and then a source jumps during a pair
TRUSTED_PAIRS = 4.0  # the quiet comparisons count for this many pairs in judging the scatter
CLEAR_SIGNAL = 3.0  # a change of less than this many times the noise's power carries no weight
CLEAR_DIRECTION = 2.0  # likewise, for all the pairs together


@dataclass(frozen=True)
class Sample:
    """One party's pairs on one path."""

    changes: Reals  # [order, pair, f, axis]; an axis is one real number per component or phase
    covariance: Reals  # [order, f, axis, f, axis], of the quiet comparisons
    stray: Reals  # [order, pair]: the square of what other paths may have leaked into x
    spread: Reals  # [pair]
    terms: Reals  # [pair, term]: t = terms . unknowns + offset
    offset: Phasors  # [order, pair]
    is_quadratic: bool  # true without angles


@dataclass(frozen=True)
class Verdicts:
    """What each pair says by itself, with t taken as equally well seen in every direction."""

    precision: Reals  # [order, pair], on either axis
    pull: Phasors  # [order, pair]: the precision times its departure from the present t
    misfit: float  # of all the pairs to the present t, as a negative log likelihood


@cache
def selector(basis: Basis, start: int | None, stop: int | None, utility: bool) -> Reals:
    """[f, axis, observable]: picks the f out of `signals.observables`, for components start to stop."""
    rows = np.eye(4 * basis.size)
    if basis.angles:
        voltage, current = rows.reshape(2, basis.size, 2, -1)[:, start:stop]
        y, x = (voltage, current) if utility else (current, voltage)
        turned = np.stack([-x[:, 1], x[:, 0]], axis=1)  # j x
        return np.stack([y, x, turned, 0 * x]).reshape(4, -1, len(rows))
    by_phase = rows.reshape(4, basis.size, -1)
    # With a neutral, each phase mixes sequences whose impedances differ. In their sum the mixing cancels.
    v_squared, p, q, i_squared = by_phase.sum(axis=1, keepdims=True) if len(basis.paths) > 1 else by_phase
    return np.stack(
        [v_squared, 2 * p, 2 * q, i_squared] if utility else [i_squared, 2 * p, -2 * q, v_squared]
    )


def weigh(sample: Sample, unknowns: Phasors, blur: Reals, debias: bool) -> tuple[Information, Verdicts]:
    """The pairs' information about the [order, term] unknowns, linearised about their present values.

    `blur` is, per order, the least error in t of any one pair, however clean. `debias` is only safe near the
    solution, as far from it the residual is mostly signal.
    """
    orders, pairs, _, axes = sample.changes.shape
    fitted = unknowns @ sample.terms.T
    t = fitted + sample.offset
    mix, slopes = _coefficients(mean_along(t, 1))

    # Turn to the axes along which the source drifts independently.
    with_residual = np.einsum("hfagb,hg->hfab", sample.covariance, mix)
    drift, turn = np.linalg.eigh(np.einsum("hf,hfab->hab", mix, with_residual))
    changes = (sample.changes.reshape(orders, -1, axes) @ turn).reshape(sample.changes.shape)
    with_residual = turn.swapaxes(1, 2)[:, None] @ with_residual @ turn[:, None]
    residual = (_coefficients(t)[0][:, :, None] @ changes)[:, :, 0]
    gradient = changes[:, :, 1:3] - 2 * _parts(t)[..., None] * changes[:, :, 3:]

    signal = np.einsum("hpia,hpia->hp", gradient, gradient) / 2
    least = blur[:, None] ** 2 * signal + np.abs(t) ** 2 * sample.stray
    drifted = sample.spread[:, None] * np.maximum(drift, 1e-300)[:, None]
    variance = drifted + least[..., None]
    leniency = (np.log(variance) - np.log(drifted)).sum() / 2  # tolerance is not a better fit
    variance = np.where(signal[..., None] > 0, variance, np.inf)
    if debias:
        leak = np.einsum("hif,hfab->hbia", slopes, with_residual).reshape(orders, axes, -1)
        gradient = gradient - ((sample.spread[:, None] * residual / variance) @ leak).reshape(gradient.shape)

    # A gradient that is mostly noise tells nothing, however large the noise.
    noise = np.einsum("hif,hfagb,hjg->hijab", slopes, sample.covariance, slopes)
    noise = ((noise @ turn[:, None, None]) * turn[:, None, None]).sum(axis=3).reshape(orders, 4, axes)
    noise = ((sample.spread[:, None] / variance) @ noise.swapaxes(1, 2)).reshape(orders, pairs, 2, 2)
    strength = _over_axes((gradient[:, :, 0] ** 2 + gradient[:, :, 1] ** 2) / variance)
    background = noise[..., 0, 0] + noise[..., 1, 1] + sample.stray * _over_axes(1 / variance)
    clarity = np.maximum(1 - CLEAR_SIGNAL * background / np.maximum(strength, 1e-300), 0)
    standardised = residual / np.sqrt(variance)
    scatter, trust = _robust(standardised, signal > 0)
    weighted = gradient * (clarity[..., None] / (variance * scatter[:, None]))[:, :, None]
    pull = _over_axes(weighted * residual[:, :, None])
    precision = weighted @ gradient.swapaxes(2, 3)
    if sample.is_quadratic:
        shown = (gradient / variance[:, :, None]) @ gradient.swapaxes(2, 3)
        clear = _clear_directions(*((trust[..., None, None] * m).sum(axis=1) for m in (shown, noise)))[
            :, None
        ]
        precision, pull = clear @ precision @ clear, (clear @ clear @ pull[..., None])[..., 0]

    misfit = (TAILS + axes) / 2 * np.log1p(_over_axes(standardised**2) / TAILS).sum() + leniency
    seen = (precision[..., 0, 0] + precision[..., 1, 1]) / 2
    verdicts = Verdicts(seen, pull[..., 0] + 1j * pull[..., 1], float(misfit))
    pull = trust[..., None] * (pull + (precision @ _parts(fitted)[..., None])[..., 0])
    terms = sample.terms.shape[1]
    products = (sample.terms[:, :, None] * sample.terms[:, None]).reshape(pairs, -1)
    precision = products.T @ (trust[..., None] * precision.reshape(orders, pairs, 4))
    precision = precision.reshape(orders, terms, terms, 2, 2).swapaxes(2, 3).reshape(orders, 2 * terms, -1)
    return Information(precision, (sample.terms.T @ pull).reshape(orders, -1)), verdicts


def solve_alone(sample: Sample) -> Phasors:
    """[order]: a rough t from each order's pairs alone, or NaN. Taking |t|^2 as unknown keeps it linear."""
    changes = sample.changes.swapaxes(2, 3).reshape(len(sample.changes), -1, 4)
    scale = np.sqrt((changes**2).mean(axis=1)) + 1e-300
    changes = changes / scale[:, None]
    mix = (np.linalg.pinv(changes[..., 1:], 1e-6) @ changes[..., :1])[..., 0] * scale[:, :1] / scale[:, 1:]
    return np.where(mix.any(axis=1), mix[:, 0] + 1j * mix[:, 1], np.nan)


def weigh_fundamental(v_change: Reals, i_change: Phasors, variance: Reals, z1: complex) -> Information:
    """What the steps say about a supply's fundamental impedance, by d|V| = Re(Z1 dI)."""
    gradient = _parts(i_change.conj())
    residual = (v_change - (z1 * i_change).real) / np.sqrt(variance)
    scatter, trust = _robust(residual[None, :, None], np.ones((1, len(residual)), bool))
    weighted = gradient.T * trust[0] / (variance * scatter[0])
    return Information((weighted @ gradient)[None], (weighted @ v_change)[None])


def _clear_directions(precision: Reals, noise: Reals) -> Reals:
    """[order, 2, 2]: a filter that passes the directions of t which the pairs show above the noise.

    Without angles, repeats of one step all show the same direction, and seem to show the other only by noise.
    """
    strength, directions = np.linalg.eigh(precision)
    background = ((noise @ directions) * directions).sum(axis=1)
    clarity = np.maximum(1 - CLEAR_DIRECTION * background / np.maximum(strength, 1e-300), 0)
    clear: Reals = (directions * clarity[:, None]) @ directions.swapaxes(1, 2)
    return clear


def _over_axes(values: Reals) -> Reals:
    """The sum along the last dimension, which is so short that numpy's `sum` takes many times as long."""
    total: Reals = values.reshape(-1, values.shape[-1]) @ np.ones(values.shape[-1])
    return total.reshape(values.shape[:-1])


def _parts(values: Phasors) -> Reals:
    return np.ascontiguousarray(values)[..., None].view(np.float64)


def _coefficients(t: Phasors) -> tuple[Reals, Reals]:
    """[..., f]: how the f make up the residual, and [..., 2, f]: how they make up its fall as t grows."""
    mix = np.ones((*t.shape, 4))
    mix[..., 1:3] = -_parts(t)
    mix[..., 3] = t.real**2 + t.imag**2
    slopes = np.zeros((*t.shape, 2, 4))
    slopes[..., 0, 1] = slopes[..., 1, 2] = 1
    slopes[..., 3] = 2 * mix[..., 1:3]
    return mix, slopes


def _robust(standardised: Reals, valid: Mask) -> tuple[Reals, Reals]:
    """From [order, pair, axis] residuals: the [order, axis] excess variance, and each pair's weight."""
    axes = standardised.shape[2]
    count = valid.sum(axis=1)[:, None] + TRUSTED_PAIRS
    scatter = ((np.einsum("hpa->ha", np.abs(standardised)) * np.sqrt(np.pi / 2) + TRUSTED_PAIRS) / count) ** 2
    scatter = np.maximum(scatter, 0.6)
    trust = (TAILS + axes) / (TAILS + _over_axes(standardised**2 / scatter[:, None]))
    return scatter, np.minimum(trust, 1)

"""What a party's pairs say about its impedance, by reweighted least squares.

A party that stayed still has the same source on both sides of a pair, so dV = Z dI. A utility is solved for
Z. A customer, being nearly a current source, is solved for Y in dI = Y dV. Call either unknown t, in dy = t
dx. Without angles only the size of the source can be compared, and |y - t x|^2 is the same on both sides.
Either way the residual, which is the source's own drift, has the form

    e = f0 - Re(t) f1 - Im(t) f2 + |t|^2 f3

where each f is a change that the meter saw. The quiet comparisons give the covariance of the f, which is used
twice. It weights the residuals. And since drift moves x as well as y, which biases plain regression, the part
of each f that goes with the residual is taken out before solving (errors in variables).
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.components import Basis
from harmd.engine.impedance.averaging import Information

DEGREES_OF_FREEDOM = 5.0  # of the residuals: a judgement, as now and then a source jumps during a pair
TRUSTED_PAIRS = 4.0  # what the quiet comparisons count for in the scatter: a judgement, so a dozen overrule
CLEAR_SIGNAL = 3.0  # times the noise's power, for a pair to count: noise alone passes it once in 20
CLEAR_DIRECTION = 2.0  # likewise for all the pairs together, whose noise averages out
REAL_FLUCTUATION = 3.0  # times the meter's own noise, so most of it is real; below, only steps count
LEAST_SCATTER = 0.6  # of the noise's variance: a judgement, as a few pairs may agree by luck
UNSEEN_COUPLING = 0.01  # of one sequence into another: a three-limb transformer's
SINGLE_PRECISION = 1e-6  # in which pairs are kept, so a weaker direction is rounding


@dataclass(frozen=True)
class Sample:
    """One party's pairs on one network."""

    changes: Reals  # [order, f, axis, pair]; an axis is one real number per component or phase
    covariance: Reals  # [order, f, f, axis, axis], of the quiet comparisons
    leakage: Reals  # [order, pair]: the square of what other networks may have leaked into x
    spread: Reals  # [pair]
    terms: Reals  # [pair, term]: t = terms . unknowns + offset
    offset: Phasors  # [order, pair]
    is_step: Mask  # [pair]
    meter_noise: float  # the variance that it gives x, on any axis; zero if it cannot be told
    is_quadratic: bool  # true without angles
    turning: "Turning | None" = None  # for a utility with angles
    staleness: Reals | float = 0.0  # [pair]: the variance of t's wander since then, over |t|^2
    across: Reals | None = None  # [order, unknown, pair]: how each part of some further terms adds to f0


@dataclass(frozen=True)
class Turning:
    """How a step turns the meters' angle reference against the upstream source: theory.md, equation 4.2."""

    per_radian: Reals  # [order, f, axis, pair]: what a turn adds to each change
    per_ohm: Reals  # [R1 and X1, pair]: the turn, in radians for each ohm of the fundamental impedance
    z1: complex  # the present value of that impedance


@dataclass(frozen=True)
class PairScores:
    """What each pair says by itself, with t taken as equally well seen in every direction."""

    precision: Reals  # [order, pair], on either axis
    vector: Phasors  # [order, pair]: the precision times its departure from the present t
    misfit: float  # of all the pairs to the present t, as a negative log likelihood; zero with angles
    trust: Reals | float = 1.0  # [order, pair]: less than one for an outlier
    scatter: Reals | float = 1.0  # [order]: the residuals' variance over the noise's, on the axes that tell t


@cache
def selector(basis: Basis, start: int | None, stop: int | None, utility: bool) -> Reals:
    """[f, axis, observable]: picks the f out of `signals.observables`, for components start to stop."""
    rows = np.eye(4 * basis.size)
    if basis.angles:
        voltage, current = rows.reshape(2, basis.size, 2, -1)[:, start:stop]
        y, x = (voltage, current) if utility else (current, voltage)
        turned = np.stack([-x[:, 1], x[:, 0]], axis=1)  # j x
        return np.stack([y, x, turned]).reshape(3, -1, len(rows))  # f3 is zero
    by_phase = rows.reshape(4, basis.size, -1)
    # With a neutral, each phase mixes sequences whose impedances differ. In their sum the mixing cancels.
    v_squared, p, q, i_squared = by_phase.sum(axis=1, keepdims=True) if len(basis.networks) > 1 else by_phase
    return np.stack(
        [v_squared, 2 * p, 2 * q, i_squared] if utility else [i_squared, 2 * p, -2 * q, v_squared]
    )


def reweighted_pass(
    sample: Sample, unknowns: Phasors, error_floor: Reals, debias: bool
) -> tuple[Information, PairScores]:
    """The pairs' information about the [order, term] unknowns, linearised about their present values.

    `error_floor` is, per order, the least error in t of any one pair, however clean. `debias` is only safe
    near the solution, as far from it the residual is mostly signal. With `turning`, each order has Z1 as a
    further term. See theory.md, equations 4.1 and 4.3 to 4.6.
    """
    orders, _, axes, pairs = sample.changes.shape
    unknowns, further = np.split(unknowns, [sample.terms.shape[1]], axis=1)
    fitted, others = unknowns @ sample.terms.T, np.ascontiguousarray(further).view(np.float64)
    t = fitted + sample.offset
    drift, leak, turn = _drift(sample.covariance, t.mean(axis=1))
    changes, to_axes = sample.changes, turn.swapaxes(1, 2)[:, None]
    if turning := sample.turning:
        changes = changes - turning.per_radian * ([turning.z1.real, turning.z1.imag] @ turning.per_ohm)
    if sample.across is not None:
        changes = changes.copy()
        changes[:, 0] -= others[:, None] @ sample.across
    residual, gradient = _residual(to_axes @ changes, t)

    signal = np.einsum("hiap,hiap->hp", gradient, gradient) / 2
    least = error_floor[:, None] ** 2 * signal + np.abs(t) ** 2 * (sample.leakage + sample.staleness * signal)
    drifted = np.maximum(drift[:, 0, 0, :, None], 1e-300) * sample.spread
    variance = drifted + least[:, None]
    if turning:
        variance += np.abs(t[:, None]) ** 2 * _unseen_coupling(gradient, sample.is_step)
    # Fluctuations of mere noise would now and then pass for signal, and draw t to zero.
    fluctuates = (drift[:, 1, 1] + drift[:, 2, 2])[..., None] / 2 >= REAL_FLUCTUATION * sample.meter_noise
    counts = (signal > 0)[:, None] & (fluctuates | sample.is_step)
    weight = counts / variance
    if debias:  # equation 4.5
        gradient = gradient - leak @ (sample.spread * residual * weight)[:, None]

    # A gradient that is mostly noise tells nothing, however large the noise.
    shown = np.einsum("hiap,hjap->hijp", gradient * weight[:, None], gradient)
    noise = drift[:, 1:, 1:] @ (sample.spread * weight)[:, None]
    background = noise[:, 0, 0] + noise[:, 1, 1] + sample.leakage * weight.sum(axis=1)
    strength = np.maximum(shown[:, 0, 0] + shown[:, 1, 1], 1e-300)
    clarity = np.maximum(1 - CLEAR_SIGNAL * background / strength, 0)
    standardised = residual * np.sqrt(weight)
    scatter, robust_weight = _robust(standardised, counts)
    weighted = gradient * (weight * clarity[:, None] / scatter)[:, None]
    vector = np.einsum("hiap,hap->hip", weighted, residual)
    precision = np.einsum("hiap,hjap->hijp", weighted, gradient)
    misfit = 0.0
    if sample.is_quadratic:
        clear = _clear_directions(
            *(np.einsum("hijp,hp->hij", part, robust_weight) for part in (shown, noise))
        )
        precision, vector = np.einsum("hik,hklp,hlj->hijp", clear, precision, clear), clear @ clear @ vector
        misfit = (
            (DEGREES_OF_FREEDOM + axes)
            / 2
            * np.log1p((standardised**2).sum(axis=1) / DEGREES_OF_FREEDOM).sum()
        )
        misfit += (np.log(variance) - np.log(drifted)).sum() / 2  # tolerance is not a better fit

    told = np.einsum("hiap,hiap->ha", weighted, gradient) + 1e-300
    excess = (told * scatter[..., 0]).sum(axis=1) / told.sum(axis=1)
    scores = PairScores(
        *_isotropic(precision, vector, sample.is_quadratic), float(misfit), robust_weight, excess
    )
    if turning:
        by_z1 = _residual(to_axes @ turning.per_radian, t)[0][:, None] * turning.per_ohm[:, None]
        trust = weight * (clarity * robust_weight)[:, None] / scatter
        blur = ((drift[:, 1, 1] + drift[:, 2, 2])[..., None] * sample.spread * trust).sum(axis=(1, 2)) / 2
        present = np.column_stack([unknowns, np.full(orders, turning.z1)])
        return _joint(np.concatenate([gradient, by_z1], axis=1), residual, trust, blur, present), scores
    vector = vector + precision[:, :, 0] * fitted.real[:, None] + precision[:, :, 1] * fitted.imag[:, None]
    vector = (robust_weight[:, None] * vector) @ sample.terms
    terms = sample.terms.shape[1]
    products = (sample.terms[:, :, None] * sample.terms[:, None]).reshape(pairs, -1)
    precision = ((robust_weight[:, None, None] * precision) @ products).reshape(orders, 2, 2, terms, terms)
    precision = precision.transpose(0, 3, 1, 4, 2).reshape(orders, 2 * terms, -1)
    own = Information(precision, vector.swapaxes(1, 2).reshape(orders, -1))
    if sample.across is None:
        return own, scores
    by_own = np.einsum("hij,hjap,pt->htiap", clear, gradient, sample.terms).reshape(
        orders, 2 * terms, axes, -1
    )
    by_others = sample.across[:, :, None] * turn.sum(axis=1)[:, None, :, None]
    trust = weight * (clarity * robust_weight)[:, None] / scatter
    gradient = np.concatenate([by_own, by_others], axis=1)
    return _with_further(own, gradient, residual, trust, unknowns.copy().view(np.float64), others), scores


def _unseen_coupling(gradient: Reals, is_step: Mask) -> Reals:
    """[order, axis, pair]: the square of what the stronger sequence may add to a weaker one's x.

    A supply's asymmetry is learnt from steps only. It is the same in all the pairs from fluctuations, so
    their number must not lessen it. Axes within a factor of two of the strongest belong to its sequence.
    """
    shown = (gradient**2).sum(axis=1) / 2 @ ~is_step
    beyond = np.maximum(shown.max(axis=1, keepdims=True) - 2 * shown, 0)
    return np.asarray(UNSEEN_COUPLING**2 * beyond[..., None] * ~is_step)


def _with_further(
    own: Information, gradient: Reals, residual: Reals, weight: Reals, present: Reals, others: Reals
) -> Information:
    """About the `present` unknowns and the `others` together, given what the pairs say of the first alone."""
    orders, count = present.shape
    gradient = gradient.reshape(*gradient.shape[:2], -1)
    weighted = gradient * weight.reshape(orders, 1, -1)
    precision, score = weighted @ gradient.swapaxes(1, 2), weighted @ residual.reshape(orders, -1, 1)
    score[:, :count] = own.vector[..., None] - own.precision @ present[..., None]
    return Information(precision, (score + precision @ np.hstack([present, others])[..., None])[..., 0])


def _isotropic(precision: Reals, vector: Reals, is_quadratic: bool) -> tuple[Reals, Phasors]:
    """Each pair's precision as one number, and that times its departure.

    With angles it is that of the mean variance, or a quiet axis would hide a departure along a noisy one.
    Without them a pair shows only one direction, and has no departure of its own to solve for.
    """
    (a, b), (_, d) = precision.transpose(1, 2, 0, 3)
    x, y = vector.swapaxes(0, 1)
    if is_quadratic:
        return (a + d) / 2, x + 1j * y
    mean = np.maximum((a + d) / 2, 1e-300)
    return np.maximum(a * d - b * b, 0) / mean, (d * x - b * y + 1j * (a * y - b * x)) / mean


def _joint(gradient: Reals, residual: Reals, weight: Reals, blur: Reals, present: Phasors) -> Information:
    """About each order's Z and Z1 together: theory.md, equation 4.6.

    Where the steps cannot tell the two apart, noise in the current still seems to. `blur` is the precision
    that noise alone gives Z. What the pairs show of Z, with Z1 left free, counts only as far as it is above.
    """
    orders = len(gradient)
    gradient = gradient.reshape(orders, 4, -1)
    weighted = gradient * weight.reshape(orders, 1, -1)
    precision, score = weighted @ gradient.swapaxes(1, 2), weighted @ residual.reshape(orders, -1, 1)
    taken = precision[:, :2, 2:] @ np.linalg.pinv(precision[:, 2:, 2:], hermitian=True)
    strength, directions = np.linalg.eigh(precision[:, :2, :2] - taken @ precision[:, 2:, :2])
    whole = (precision[:, :1, 0] + precision[:, 1:2, 1]) / 2
    clear, at_best = (
        np.maximum(1 - CLEAR_DIRECTION * blur[:, None] / np.maximum(part, 1e-300), 0)
        for part in (strength, whole)
    )
    dropped = directions * (1 - np.minimum(clear / np.maximum(at_best, 1e-300), 1) ** 2)[:, None]
    precision[:, :2, :2] -= (dropped * strength[:, None]) @ directions.swapaxes(1, 2)
    score[:, :2] -= dropped @ directions.swapaxes(1, 2) @ (score[:, :2] - taken @ score[:, 2:])
    return Information(precision, (score + precision @ present.view(np.float64)[..., None])[..., 0])


def _drift(covariance: Reals, t: Phasors) -> tuple[Reals, Reals, Reals]:
    """How the residual, and its fall as Re(t) and Im(t) grow, vary when nothing switches.

    Returns their covariances along each axis, [order, 3, 3, axis]; those of the falls with the residual,
    [order, 2, axis, axis]; and the turn to these axes, along which the source drifts independently.
    """
    orders, count, _, axes, _ = covariance.shape
    mix = np.array([[[1, -z.real, -z.imag, abs(z) ** 2], [0, 1, 0, -2 * z.real], [0, 0, 1, -2 * z.imag]]
                    for z in t.tolist()])[..., :count]  # fmt: skip
    mixed = mix[:, None] @ (mix @ covariance.reshape(orders, count, -1)).reshape(orders, 3, count, -1)
    mixed = mixed.reshape(orders, 3, 3, axes, axes)
    turn = np.linalg.eigh(mixed[:, 0, 0])[1]
    mixed = turn.swapaxes(1, 2)[:, None, None] @ mixed @ turn[:, None, None]
    return mixed.diagonal(axis1=3, axis2=4).copy(), mixed[:, 1:, 0], turn


def _residual(changes: Reals, t: Phasors) -> tuple[Reals, Reals]:
    """[order, axis, pair]: the residual, and [order, 2, axis, pair]: its fall as Re(t) and Im(t) grow."""
    parts = np.array([t.real, t.imag]).swapaxes(0, 1)
    gradient = changes[:, 1:3]
    residual = changes[:, 0] - np.einsum("hiap,hip->hap", gradient, parts)
    if changes.shape[1] == 3:
        return residual, gradient
    residual += np.abs(t[:, None]) ** 2 * changes[:, 3]
    return residual, gradient - 2 * parts[:, :, None] * changes[:, 3:]


def solve_alone(sample: Sample) -> Phasors:
    """[order]: a rough t without angles, from each order's pairs alone, or NaN.

    Taking |t|^2 as a further unknown keeps it linear.
    """
    changes = sample.changes.reshape(len(sample.changes), 4, -1).swapaxes(1, 2)
    scale = np.sqrt((changes**2).mean(axis=1)) + 1e-300
    changes = changes / scale[:, None]
    mix = (
        (np.linalg.pinv(changes[..., 1:], SINGLE_PRECISION) @ changes[..., :1])[..., 0]
        * scale[:, :1]
        / scale[:, 1:]
    )
    return np.where(mix.any(axis=1), mix[:, 0] + 1j * mix[:, 1], np.nan)


def fundamental_information(v_change: Reals, i_change: Phasors, variance: Reals, z1: complex) -> Information:
    """What the steps say about a supply's fundamental impedance, by d|V| = Re(Z1 dI): equation 4.1."""
    gradient = np.array([i_change.real, -i_change.imag])
    residual = (v_change - (z1 * i_change).real) / np.sqrt(variance)
    scatter, robust_weight = _robust(residual[None, None], np.ones((1, 1, len(residual)), bool))
    weighted = gradient * (robust_weight[0] / (variance * scatter[0, 0]))
    return Information((weighted @ gradient.T)[None], (weighted @ v_change)[None])


def _clear_directions(precision: Reals, noise: Reals) -> Reals:
    """[order, 2, 2]: a filter that passes the directions of t which the pairs show above the noise.

    Without angles, repeats of one step all show the same direction, and seem to show the other only by noise.
    """
    strength, directions = np.linalg.eigh(precision)
    background = ((noise @ directions) * directions).sum(axis=1)
    clarity = np.clip(1 - CLEAR_DIRECTION * background / np.maximum(strength, 1e-300), 0, 1)
    clear: Reals = (directions * clarity[:, None]) @ directions.swapaxes(1, 2)
    return clear


def _robust(standardised: Reals, valid: Mask) -> tuple[Reals, Reals]:
    """From [order, axis, pair] residuals: the [order, axis, 1] excess variance, and each pair's weight.

    See theory.md, equation 4.4. The variance comes from the mean absolute residual, which outliers move less.
    """
    count = valid.sum(axis=2) + TRUSTED_PAIRS
    scatter = ((np.abs(standardised).sum(axis=2) * math.sqrt(math.pi / 2) + TRUSTED_PAIRS) / count) ** 2
    scatter = np.maximum(scatter, LEAST_SCATTER)[..., None]
    robust_weight = (DEGREES_OF_FREEDOM + standardised.shape[1]) / (
        DEGREES_OF_FREEDOM + (standardised**2 / scatter).sum(axis=1)
    )
    return scatter, np.minimum(robust_weight, 1)

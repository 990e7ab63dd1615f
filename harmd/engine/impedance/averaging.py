"""Bayesian model averaging: joins what the data say with what physics expects (theory.md, section 6).

The unknowns are complex numbers, [order, term]. A prior is a set of hypotheses about how they vary with the
order, such as "R + jhX" or "a capacitor bank tuned to 3.8". Each is weighed by how well it explains the
data. Where one fits, every order lends strength to the others. Where none does, each order stands alone.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals

REMOTE = 0.015  # of the probability: hypotheses beyond twice this lie outside a 95 % interval in any case
NEGLIGIBLE = 1e-4  # against the likeliest: such a hypothesis moves nothing, so it is not worked out


@dataclass(frozen=True)
class Prior:
    weight: Reals  # [hypothesis]
    mean: Phasors  # [hypothesis, order, term]
    modes: Phasors  # [hypothesis, mode, order, term]: a standard deviation of each real parameter
    scatter: Reals  # [hypothesis, order, term]: what each order may stray by itself, on either axis

    def of_terms(self, terms: Ints) -> Self:
        return type(self)(
            self.weight, self.mean[..., terms], self.modes[..., terms], self.scatter[..., terms]
        )


@dataclass(frozen=True)
class Information:
    """A Gaussian likelihood over each order's unknowns: the real then the imaginary part of each term."""

    precision: Reals  # [order, unknown, unknown]
    vector: Reals  # [order, unknown]: the precision times the best fit

    @classmethod
    def none(cls, orders: int, terms: int = 1) -> Self:
        return cls(np.zeros((orders, 2 * terms, 2 * terms)), np.zeros((orders, 2 * terms)))

    @classmethod
    def of_regression(cls, gram: Phasors, moment: Phasors) -> Self:
        """For y = u . x with noise of variance s: the sums of conj(x) x / s, and of conj(x) y / s."""
        blocks = np.array([[gram.real, -gram.imag], [gram.imag, gram.real]]).transpose(2, 3, 0, 4, 1)
        vector = np.ascontiguousarray(moment).view(np.float64)
        return cls(2 * blocks.reshape(*vector.shape, -1), 2 * vector)

    def followed_by(self, higher: Self) -> Self:
        """This, with the information on further orders."""
        precision = np.concatenate([self.precision, higher.precision])
        return type(self)(precision, np.concatenate([self.vector, higher.vector]))

    def with_terms(self, terms: int) -> Self:
        """This, with nothing known of further terms up to so many."""
        more = 0, 2 * terms - self.vector.shape[1]
        return type(self)(np.pad(self.precision, ((0, 0), more, more)), np.pad(self.vector, ((0, 0), more)))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.precision + other.precision, self.vector + other.vector)


class Posterior(NamedTuple):
    mean: Phasors  # [order, term]
    covariance: Reals  # [order, unknown, unknown]
    log_evidence: float  # how much of the prior lies near that mean, by which rival solutions are compared
    weight: Reals  # [hypothesis], against the likeliest


def average_models(prior: Prior, information: Information) -> tuple[Phasors, Reals, float]:
    """The first three of `posterior`."""
    return posterior(prior, information)[:3]


def posterior(prior: Prior, information: Information) -> Posterior:
    """theory.md, equations 6.1 and 6.2."""
    count, orders, terms = prior.mean.shape
    size = 2 * orders * terms
    mean = np.ascontiguousarray(prior.mean).view(np.float64).reshape(count, size)
    modes = np.ascontiguousarray(prior.modes).view(np.float64).reshape(count, -1, size)

    # Each order's own scatter is integrated out first, which leaves only the few modes to solve for. That is
    # done once for the hypotheses that have the same scatter.
    firsts: dict[bytes, int] = {}
    like = [firsts.setdefault(scatter.tobytes(), at) for at, scatter in enumerate(prior.scatter)]
    kind = np.searchsorted(list(firsts.values()), like)
    variance = np.repeat(prior.scatter[list(firsts.values())] ** 2, 2, axis=-1)
    loosening, log_volume = _inverse(np.eye(2 * terms) + variance[..., None] * information.precision)
    alone = (loosening * variance[..., None, :])[kind]  # an order's covariance if the modes were known
    precision, loosening = (information.precision @ loosening)[kind], loosening[kind]
    centre = mean.reshape(count, orders, -1, 1)
    vector = information.vector[..., None] - information.precision @ centre
    shapes = modes.reshape(count, -1, orders, 2 * terms).transpose(0, 2, 3, 1)

    mode_precision = np.eye(modes.shape[1]) + modes @ (precision @ shapes).reshape(count, size, -1)
    mode_vector = modes @ (loosening.swapaxes(2, 3) @ vector).reshape(count, size, 1)
    amounts, own = np.linalg.solve(mode_precision, mode_vector), alone @ vector
    fit = ((information.vector[..., None] + vector) * centre + vector * own).sum(axis=(1, 2, 3))
    fit += (amounts * mode_vector).sum(axis=(1, 2))
    log_volume = log_volume.sum(axis=1)[kind] + np.linalg.slogdet(mode_precision)[1]
    by_hypothesis = np.log(prior.weight) + (fit - log_volume) / 2

    weight = np.exp(by_hypothesis - by_hypothesis.max())
    kept = weight > NEGLIGIBLE
    reach = loosening[kept] @ shapes[kept]
    means = (centre[kept] + own[kept] + reach @ amounts[kept, None])[..., 0]
    covariances = alone[kept] + reach @ np.linalg.inv(mode_precision[kept])[:, None] @ reach.swapaxes(2, 3)
    best, covariance = _pool(weight[kept] / weight[kept].sum(), means, covariances)
    at_best = ((information.vector - (information.precision @ best[..., None])[..., 0] / 2) * best).sum()
    return Posterior(
        best.view(np.complex128), covariance, float(np.logaddexp.reduce(by_hypothesis) - at_best), weight
    )


def _pool(weight: Reals, means: Reals, covariances: Reals) -> tuple[Reals, Reals]:
    """One Gaussian for the mixture. Hypotheses too remote to matter to a 95 % interval are reined in."""
    if weight.max() > 1 - 1e-6:
        return means[weight.argmax()], covariances[weight.argmax()]
    variances = np.diagonal(covariances, axis1=2, axis2=3)
    unit = (
        np.einsum("n,nhu->hu", weight, variances[..., ::2] + variances[..., 1::2]).repeat(2, axis=1) + 1e-300
    )
    size = (variances / unit).sum(axis=2)  # the terms differ in their units
    centre = np.einsum("n,nhu->hu", weight, means)
    for _ in range(2):  # towards the median, which a remote hypothesis cannot drag
        vector = weight[:, None] / np.sqrt(((means - centre) ** 2 / unit).sum(axis=2) + size + 1e-300)
        centre = (vector[..., None] * means).sum(axis=0) / vector.sum(axis=0)[:, None]
    apart = means - centre
    distance = (apart**2 / unit).sum(axis=2) + size + 1e-300
    ranked, upto = np.sort(distance, axis=0), weight[distance.argsort(axis=0)].cumsum(axis=0)
    band = np.minimum(np.maximum(upto - (1 - 2 * REMOTE), 0) / REMOTE, 1)
    band[1:] = band[1:] - band[:-1]
    rein = weight[:, None] * np.minimum((band * ranked).sum(axis=0) / distance, 1)
    spread = covariances + apart[..., None] * apart[..., None, :]
    return centre, (rein[..., None, None] * spread).sum(axis=0)


def _inverse(matrices: Array) -> tuple[Reals, Reals]:
    """Inverses and log determinants, in closed form for 2 x 2, which saves 2.5 % of the engine's time."""
    if matrices.shape[-1] != 2:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    determinant = np.maximum(determinant, 1)
    adjugate = matrices[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
    return adjugate / determinant[..., None, None], np.log(determinant)

"""Estimates how a party's three phases differ: the entries off the diagonal, in symmetrical components.

An untransposed line, or a load or bank on one or two phases, turns one sequence into the others. The phase
matrix of such a thing is a complex number times a real, symmetric shape, so four terms describe it. A
supply's shape is fixed. A customer's follows the unbalanced part of its fundamental current, and so comes and
goes with the load. What is learnt here is taken out of the pairs before the diagonal is estimated, and goes
into the shares by `shares/unbalance`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from harmd.core.arrays import TINY, Ints, Mask, Phasors, Reals
from harmd.engine.impedance.averaging import Information, Prior, average_models
from harmd.engine.impedance.fit import DEGREES_OF_FREEDOM, TRUSTED_PAIRS
from harmd.engine.impedance.loads import BANK_LOSS, ordinary_load
from harmd.engine.pairs.comparison import PairSet

TERMS = 4  # a real, symmetric 3 x 3 shape has six entries, and the diagonal takes two
# Of a customer's load. Balanced motors draw as much from a voltage unbalance of 0.7 %.
SLIGHT_UNBALANCE = 0.04
SENSOR_SDS = 1.5  # unequal errors in the phases' sensors feign a coupling of about one standard deviation
PAIR_ERROR = 0.012  # of the whole change, as for the diagonal: no one pair is better
# Times the noise's power, which noise passes once in 400. A smaller change may be the party's own drift,
# which would give minus the impedance of all the others.
CLEAR_CHANGE = 6.0
UNSEEN = 1e-10  # of the largest sum of squares: a direction with less holds only single-precision rounding
PASSES = 3  # the first has only the noise to weigh by; a fourth moves nothing that shows in a share

# A supply's coupling over its impedance, with its chance; both are judgements. A cable has none, a three-limb
# transformer about 1 %, and a flat line 4 % of its own reactance. Near a resonance it is more.
SUPPLY_COUPLINGS = {1e-4: 0.5, 0.01: 0.25, 0.04: 0.2, 0.15: 0.05}
SUPPLY_STRAYS = (0.15, 0.7)  # of that, at each order by itself: for a line's resistance, and for no pattern
LOAD_ANGLE = -0.4  # radians: a power factor of 0.92
LOAD_SD = 0.4  # of its fundamental admittance; a judgement, as the motors and rectifiers in it are not known
LOAD_STRAY = LOAD_SD / 2  # at each order by itself; a judgement, as one load errs alike at most orders
BANK_SD = 0.15  # of a bank's admittance: a judgement, for the loads' unbalance that is taken for its own
BANK_STRAY = 0.05  # likewise, at each order by itself
BANK_CHANCES = {np.inf: 0.02, 3.8: 0.005}  # by tuned order; a judgement: most unbalance is that of loads
WILD_CHANCE = 0.005  # of no pattern, with the size of a bank: rare, but it lets pairs overrule the others


@dataclass(frozen=True)
class Asymmetry:
    """The factor of each of `shapes`: in ohms for a supply, and a pure number for a customer."""

    unknowns: Phasors  # [order, term]
    covariance: Reals  # [order, unknown, unknown]


def shapes(unbalance: Phasors, size: int) -> Phasors:
    """[..., term, component, component]: theory.md, equation 8.7, from [..., negative and zero sequence]."""
    found = np.zeros((*unbalance.shape[:-1], 2, 2, 3, 3), np.complex128)
    turned = unbalance[..., None] * [1, -1j]
    found[..., 0, :, 1, 0] = turned[..., 0, :]
    found[..., 1, :, 2, 0] = found[..., 1, :, 1, 2] = turned[..., 1, :]
    found += found.conj().swapaxes(-1, -2)
    return found.reshape(*unbalance.shape[:-1], TERMS, 3, 3)[..., :size, :size]


def is_unbalanced(unbalance_s: Phasors, load_s: Phasors | complex) -> bool:
    return bool((np.abs(unbalance_s).max(axis=-1) > SLIGHT_UNBALANCE * np.abs(load_s)).any())


def of_supply(
    pairs: PairSet, covariance: Reals, orders: Ints, ohms: Phasors, z1: complex, sensor_sd: Reals
) -> Asymmetry | None:
    """None for a supply that is balanced, as far as its meter can tell. `ohms` is its present impedance."""
    # A fast load's pairs hold only the diagonal. In those from fluctuations the weaker sequence is too faint
    # to count as clear, and its voltage would pass for a coupling from the stronger.
    pairs = pairs[np.flatnonzero(pairs.is_step & pairs.middle.any(axis=(1, 2)))]
    if not pairs:
        return None
    turn = 1j * orders * ((z1 * -pairs.i1_change).imag / pairs.v1)[:, None]  # theory.md, equation 4.2
    change = pairs.change.view(np.complex64) - turn[..., None] * pairs.middle.view(np.complex64)
    moments = _moments(covariance)
    found = _fit(_supply_prior(ohms), pairs, change, moments, np.ones((len(pairs), 2), np.complex128), 0.0)
    relative = (np.abs(found.unknowns / ohms[:, None]) ** 2).sum(axis=1)
    real = 1 - ((SENSOR_SDS * sensor_sd) ** 2).sum() / (relative.sum() + TINY)
    return Asymmetry(real * found.unknowns, real * found.covariance) if real > 0 else None


def of_customer(pairs: PairSet, covariance: Reals, orders: Ints) -> Asymmetry | None:
    """None if it was balanced during its pairs."""
    if not is_unbalanced(pairs.unbalance_s, pairs.load_s):
        return None
    half = pairs.change.shape[-1] // 4
    change = np.roll(pairs.change.view(np.complex64), half, axis=-1).astype(np.complex128)
    moments = np.roll(_moments(covariance), (half, half), axis=(1, 2))
    current = pairs.middle.view(np.complex64)[..., half:]
    follows = np.abs(current * (pairs.v1_change / pairs.v1)[:, None, None]) ** 2  # its source follows V1
    skew = (skew_variance(pairs, orders) + len(pairs) * follows).swapaxes(0, 1)
    return _fit(_customer_prior(tuple(orders.tolist())), pairs, change, moments, pairs.unbalance_s, skew)


@lru_cache(maxsize=32)
def expected_of_customer(orders: tuple[int, ...]) -> Asymmetry:
    return Asymmetry(*average_models(_customer_prior(orders), Information.none(len(orders), TERMS))[:2])


def decoupled(pairs: PairSet, asymmetry: Asymmetry, is_utility: bool) -> PairSet:
    """The pairs as they would be if the party had only its diagonal."""
    values = pairs.values.copy()
    voltage, current = np.split(values.view(np.complex64), 2, axis=-1)
    y, x = (voltage, current) if is_utility else (current, voltage)
    unbalance = pairs.unbalance_s
    if is_utility:
        unbalance = np.ones_like(unbalance) * np.reshape(pairs.middle.any(axis=(1, 2)), (-1, 1))
    coupling = np.einsum("ht,ptcd->phcd", asymmetry.unknowns, shapes(unbalance, x.shape[-1]))
    y -= np.einsum("phcd,pmhd->pmhc", coupling, x)
    return PairSet(pairs.facts, values)


def skew_variance(pairs: PairSet, orders: Ints) -> Reals:
    """[pair, order, component]: how much a customer's source may change with an unbalanced step of another.

    Its current in each phase follows that phase's fundamental, and so turns h times as far. That moves some
    of each component into the others. Repeats of a step repeat this error, so it counts as often as it comes.
    """
    squared = np.abs(np.split(pairs.middle.view(np.complex64), 2, axis=-1)[1]).astype(np.float64) ** 2
    skew = pairs.skew_rad**2
    skew = skew * skew.sum() / (skew.max() + TINY)
    return np.asarray(np.outer(skew, orders**2)[..., None] * (squared.sum(axis=2, keepdims=True) - squared))


def is_clear(pairs: PairSet, dv: Phasors, covariance: Reals) -> Mask:
    """[pair, order, component]: the changes of voltage that are too large to be drift."""
    noise = np.einsum("hcc->hc", _moments(covariance)).real[:, : dv.shape[-1]]
    return np.asarray(np.abs(dv) ** 2 > CLEAR_CHANGE * noise * pairs.spread[:, None, None])


def _moments(covariance: Reals) -> Phasors:
    """[order, V and I, V and I]: the quiet comparisons' covariance, of complex numbers."""
    count = covariance.shape[1] // 2
    parts = covariance.reshape(-1, count, 2, count, 2)
    return np.asarray(np.einsum("haibj,ij->hab", parts, np.array([[1, -1j], [1j, 1]])))


def _fit(
    prior: Prior, pairs: PairSet, change: Phasors, moments: Phasors, unbalance: Phasors, skew: Reals | float
) -> Asymmetry:
    """Reweighted least squares for dy = (diagonal + coupling) dx: theory.md, equation 8.8.

    `change` is [pair, order, y and x]. The diagonal is left free, so that its own errors do not come in.
    """
    y, x = np.split(change.swapaxes(0, 1), 2, axis=-1)  # [order, pair, component]
    size = x.shape[-1]
    noise = np.einsum("hcc->hc", moments).real[:, None, size:] * pairs.spread[:, None]
    x = x * (np.abs(x) ** 2 > CLEAR_CHANGE * noise)
    by_shape = shapes(unbalance, size)
    networks = np.array([[1, 0], [1, 0], [0, 1]])[:size, : size - 1]
    diagonal = x[..., None] * networks
    if np.ptp(pairs.bank_s):
        level = (pairs.bank_s - pairs.bank_s.mean()) / np.ptp(pairs.bank_s)
        diagonal = np.concatenate([diagonal, diagonal * level[:, None, None]], axis=-1)
    columns = np.concatenate([np.einsum("ptcd,hpd->hpct", by_shape, x), diagonal, y[..., None]], axis=-1)
    rows = columns.reshape(len(y), -1, columns.shape[-1])
    signal = (np.abs(y) ** 2).sum(axis=2, keepdims=True)

    matrix, residual = np.zeros((len(y), size, size), np.complex128), 0 * y
    for _ in range(PASSES):
        mix = np.concatenate([np.broadcast_to(np.eye(size), matrix.shape), -matrix], axis=2)
        drift = np.abs((mix @ moments * mix.conj()).sum(axis=2))
        variance = drift[:, None] * pairs.spread[:, None] + PAIR_ERROR**2 * signal + skew + TINY
        squared = np.abs(residual) ** 2 / variance
        typical = np.sqrt(squared * 4 / np.pi).sum(axis=1, keepdims=True)  # of a circular error, as its rms
        scatter = np.maximum(((typical + TRUSTED_PAIRS) / (len(pairs) + TRUSTED_PAIRS)) ** 2, 1)
        robust = np.minimum((DEGREES_OF_FREEDOM + 2) / (DEGREES_OF_FREEDOM + 2 * squared / scatter), 1)
        sums = (rows.conj().swapaxes(1, 2) * (robust / variance / scatter).reshape(len(y), 1, -1)) @ rows
        free = np.linalg.pinv(sums[:, TERMS:-1, TERMS:-1], UNSEEN, hermitian=True) @ sums[:, TERMS:-1]
        left = (sums - sums[..., TERMS:-1] @ free)[:, :TERMS]
        information = Information.of_regression(left[..., :TERMS], left[..., -1])
        unknowns, covariance, _ = average_models(prior, information)
        own = free[..., -1] - (free[..., :TERMS] @ unknowns[..., None])[..., 0]
        residual = y - (columns[..., :-1] @ np.concatenate([unknowns, own], axis=1)[:, None, :, None])[..., 0]
        matrix = np.einsum("ht,tcd->hcd", unknowns, by_shape.mean(axis=0))
        matrix += (own[:, : size - 1] @ networks.T)[..., None] * np.eye(size)
    return Asymmetry(unknowns, covariance)


def _supply_prior(ohms: Phasors) -> Prior:
    """One real shape, which grows with the order as the impedance does: theory.md, equation 8.9."""
    sizes, strays = np.reshape(np.meshgrid(list(SUPPLY_COUPLINGS), SUPPLY_STRAYS), (2, -1))
    weight = np.tile(list(SUPPLY_COUPLINGS.values()), len(SUPPLY_STRAYS))
    modes = sizes[:, None, None, None] * ohms[:, None] * np.eye(TERMS)[:, None]
    scatter = np.outer(sizes * strays, np.abs(ohms))[..., None].repeat(TERMS, axis=2)
    return Prior(weight, 0 * modes[:, 0], modes, scatter)


@lru_cache(maxsize=32)
def _customer_prior(orders: tuple[int, ...]) -> Prior:
    """The unbalance is that of a load, of a bank, or of no known kind: theory.md, equation 8.10."""
    h = np.array(orders, np.float64)
    lagging = np.tile([np.cos(LOAD_ANGLE), np.sin(LOAD_ANGLE)], 2)
    leading = np.tile([0, 1], 2)
    load = ordinary_load(np.array(orders), np.array(1 + 1j * np.tan(LOAD_ANGLE)), False)
    banks = [(1 - tuned**-2) / (BANK_LOSS + 1j * (h / tuned**2 - 1 / h)) for tuned in BANK_CHANCES]
    mean = np.array(
        [np.outer(load, lagging), *(np.outer(bank, leading) for bank in banks), np.zeros((len(h), TERMS))]
    )
    sizes = np.array([LOAD_SD * np.abs(load), *(BANK_SD * np.abs(bank) for bank in banks), 0 * h])
    directions = np.concatenate([np.tile(np.eye(2), 2), 1j * np.tile(np.eye(2), 2)])
    modes = sizes[:, None, :, None] * directions[:, None]
    strays = np.array([LOAD_STRAY * np.abs(load), *(BANK_STRAY * np.abs(bank) for bank in banks), h])
    weight = [*BANK_CHANCES.values(), WILD_CHANCE]
    return Prior(np.array([1 - sum(weight), *weight]), mean, modes, strays[..., None].repeat(TERMS, axis=2))

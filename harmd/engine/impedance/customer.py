"""Estimates a customer's admittance beyond its ordinary load: theory.md, section 5.

With angles, dI = Y dV is linear in the unknowns of `terms`, and one regression takes the pairs and the quiet
fluctuations together. With P and Q alone a pair shows only that its source kept its size (see `fit`).
"""

from dataclasses import dataclass, replace

import numpy as np

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.engine.impedance.asymmetry import is_clear, skew_variance
from harmd.engine.impedance.averaging import Information, posterior
from harmd.engine.impedance.change_points import ChangePoint, likeliest_change
from harmd.engine.impedance.estimate import CROSSTALK, Case, Estimate, data_sd_of, settle
from harmd.engine.impedance.fit import (
    DEGREES_OF_FREEDOM,
    TRUSTED_PAIRS,
    PairScores,
    reweighted_pass,
    solve_alone,
)
from harmd.engine.impedance.instrumental import (
    UNBALANCE,
    Regression,
    allowing_for,
    false_variance,
    from_steadiness,
    meter_noise,
)
from harmd.engine.impedance.loads import CustomerFacts, customer_prior, ordinary_load
from harmd.engine.impedance.rectifiers import family, family_without_angles
from harmd.engine.impedance.terms import (
    BANK,
    BY_RECTIFIER,
    CANCELLED,
    COUPLING,
    FIXED,
    LOAD,
    MARKER_ORDER,
    OWN,
    RECTIFIER,
    TERMS,
    Terms,
    plain_levels,
)
from harmd.engine.pairs.comparison import PairSet

PAIR_ERROR = 0.012  # of the admittance: no load is quite linear or balanced, so no one pair is better
RECTIFIER_PAIR_ERROR = 0.15  # of the rectifiers' answer: which of a feeder's drives run differs between pairs
ROUNDING = 5.0  # times the quiet comparisons' noise; more in a step's weaker component is real unbalance
CLEAR = 9.0  # times the noise's variance: a change within three standard deviations is no instrument
COLD_PASSES = 4  # from the prior, where residuals are mostly signal; one more than a large bank needs
SHORTLISTED = 1e-3  # against the likeliest hypothesis. Those below are left out, which is five times quicker,
REVIEW = 4  # except in one estimate of so many, and while a change is suspected
MATTERS = 0.3  # of the bus's admittance: a smaller change in a customer's is not looked for
CHANCE_SCATTER = 2.0  # over the root of the number of pairs: two standard deviations of their mean square
WORST_SCATTER = 9.0  # residuals three times the noise do not come from this model
CHECKED_PAIRS = 10  # with fewer, a source that jumped twice would fail that check


@dataclass(frozen=True)
class OperatingPoint:
    """What a customer's meter shows at some moments. Phasors are [..., order], in the natural sequence."""

    bank_s: Reals  # above the lowest level seen
    load_s: Phasors
    v1: Reals
    voltage: Phasors
    current: Phasors

    def levels(self, terms: Terms, unknowns: Phasors) -> tuple[Reals, Phasors]:
        """[..., term]: the levels, and the 5th behind the rectifiers'. `unknowns` are the line network's."""
        if terms.angles:
            drawn = terms.source(unknowns, *self._parts(terms))
        else:
            drawn = self.sources(terms, unknowns) @ (terms.orders == MARKER_ORDER)
        return plain_levels(self.bank_s, self.load_s) + np.multiply.outer(np.abs(drawn), BY_RECTIFIER), drawn

    def sources(self, terms: Terms, unknowns: Phasors) -> Phasors:
        """As `Terms.sources`."""
        return terms.sources(unknowns, *self._parts(terms))

    def _parts(self, terms: Terms) -> tuple[Reals, Phasors, Phasors, Reals]:
        rest_a = self.current - ordinary_load(terms.orders, self.load_s, False) * self.voltage
        return plain_levels(self.bank_s, self.load_s), self.voltage, rest_a, np.maximum(self.v1, 1e-30)


@dataclass(frozen=True)
class CustomerCase:
    """What is known of a customer beside its `Case`."""

    facts: CustomerFacts
    lowest_bank_s: float
    now: OperatingPoint
    bus_s: Phasors  # [order]: the whole bus's admittance on this network
    leakage: float  # the part of that which the meters' errors may add to any one pair


def estimate_with_angles(
    case: Case, customer: CustomerCase, terms: Terms, quiet: Regression | None, line: Estimate | None
) -> tuple[Estimate, ChangePoint | None]:
    """For the neutral network, `line` is the estimate of the other."""
    neutral, count = case.network.neutral, len(case.orders)
    places = np.arange(case.basis.size)[case.network.components]
    is_natural = places == terms.natural[:, None]  # [order, component]
    gram, moment = np.zeros((count, TERMS, TERMS), np.complex128), np.zeros((count, TERMS), np.complex128)
    if quiet:
        rebase = np.eye(TERMS)  # it counts the bank from the first level seen
        rebase[BANK, FIXED] = -customer.lowest_bank_s
        own = is_natural.any(axis=1)
        gram[own], moment[own] = rebase @ quiet.gram[own] @ rebase.T, quiet.moment[own] @ rebase.T

    def solve(unknowns: Phasors, shortlist: list[bool], gram: Phasors, moment: Phasors) -> Estimate:
        found = _solve(
            Information.of_regression(gram, moment), customer, terms, neutral, unknowns, line, shortlist
        )
        levels = gram[:, FIXED].real.sum(axis=0)
        return replace(found, age=age, usual_fifth=levels[RECTIFIER] / max(levels[LOAD], 1e-300))

    previous, change_point = case.previous, None
    age = previous.age + 1 if previous else 0
    best = previous or solve(0 * moment, [], gram, moment)
    shortlist = previous.shortlist if previous and age % REVIEW and not previous.added_sd.any() else []
    if not case.pairs:
        return solve(best.unknowns, shortlist if previous else best.shortlist, gram, moment), None
    for turn in range(1 + (not previous.is_settled) if previous else COLD_PASSES):
        marker = line.unknowns if line else best.unknowns
        is_near = bool(previous) or turn >= COLD_PASSES // 2
        fit = _weigh_pairs(case, case.pairs, customer, terms, is_natural, best.unknowns, marker, is_near)
        if previous and not turn:
            change_point = likeliest_change(fit.scores, fit.size_s + MATTERS * np.abs(customer.bus_s))
        best = solve(best.unknowns, shortlist, gram + fit.gram, moment + fit.moment)
        shortlist = best.shortlist if is_near else []
    fixed = [2 * FIXED, 2 * FIXED + 1]
    best.covariance[:, fixed, fixed] += np.minimum(fit.varying_s, fit.size_s)[:, None] ** 2
    misfits = fit.scatter[is_natural.any(axis=1)] > WORST_SCATTER
    if len(case.pairs) >= CHECKED_PAIRS and 2 * misfits.sum() > len(misfits):
        best = replace(
            best, failed_check="responds to the others' load steps more unevenly than its noise explains"
        )
    return replace(best, added_sd=change_point.added_sd if change_point else best.added_sd), change_point


def _solve(
    information: Information,
    customer: CustomerCase,
    terms: Terms,
    neutral: bool,
    last: Phasors,
    line: Estimate | None,
    shortlist: list[bool],
) -> Estimate:
    """From the `information` on every term, and the prior that the `last` unknowns imply."""
    marker = line.unknowns if line else last
    drawn = complex(customer.now.levels(terms, marker)[1])
    if terms.angles:
        builds = family(terms, drawn, neutral)
    else:
        builds = family_without_angles(terms, customer.now.sources(terms, marker), neutral)
    prior, chosen = customer_prior(terms, customer.facts, neutral, drawn, builds, last, shortlist)
    has_level = (np.arange(TERMS) != BANK) | customer.facts.switches
    is_unseen = (np.arange(TERMS) == CANCELLED) & terms.unseen.any()
    used = np.flatnonzero(terms.matrix.any(axis=(0, 2)) & has_level | is_unseen)
    parts = (2 * used[:, None] + np.arange(2)).ravel()
    information = Information(information.precision[:, parts[:, None], parts], information.vector[:, parts])
    found = posterior(prior.of_terms(used), information)
    unknowns, covariance = np.zeros_like(last), np.zeros((len(last), 2 * TERMS, 2 * TERMS), np.float32)
    unknowns[:, used], covariance[:, parts[:, None], parts] = found.mean, found.covariance
    chosen[chosen.copy()] = found.weight > SHORTLISTED
    data_sd = data_sd_of(information)
    return Estimate(unknowns, covariance, data_sd, 0 * data_sd, found.log_evidence, shortlist=chosen.tolist())


@dataclass(frozen=True)
class _PairFit:
    gram: Phasors
    moment: Phasors
    scores: PairScores
    size_s: Reals  # [order]: its largest admittance
    scatter: Reals  # [order]: the residuals' variance, against what was expected
    varying_s: Reals  # [order]: how far its admittance must vary between pairs to explain that


def _weigh_pairs(
    case: Case,
    pairs: PairSet,
    customer: CustomerCase,
    terms: Terms,
    is_natural: Mask,
    unknowns: Phasors,
    marker: Phasors,
    is_near: bool,
) -> _PairFit:
    """One pass of reweighted least squares: theory.md, equation 5.6. Arrays are [pair, order, component].

    `marker` are the unknowns that give the 5th. Far from the solution, the residual is mostly signal.
    """
    own, bus_s = case.network.components, customer.bus_s[:, None]
    voltage, current = np.split(pairs.middle.astype(np.float64).view(np.complex128), 2, axis=-1)
    all_dv, all_di = np.split(pairs.change.astype(np.float64).view(np.complex128), 2, axis=-1)
    dv, di = all_dv[..., own], all_di[..., own]
    point = OperatingPoint(
        pairs.bank_s - customer.lowest_bank_s,
        pairs.load_s,
        pairs.v1,
        *map(terms.in_natural, (voltage, current)),
    )
    levels = point.levels(terms, marker)[0]
    is_bare = ~voltage.any(axis=(1, 2))  # the first release kept no customer's operating point
    levels += np.outer(is_bare, BY_RECTIFIER * customer.now.levels(terms, marker)[0])
    ordinary = ordinary_load(terms.orders, pairs.load_s, case.network.neutral)

    def regressors(changes: Phasors) -> Phasors:
        """[pair, order, component, term]: only the natural sequences reach one another."""
        x = terms.of(terms.in_natural(changes))[:, :, None] * is_natural[..., None]
        x[..., OWN] = changes[..., own, None]
        return x * levels[:, None, None]

    answers = regressors(all_dv) * unknowns[:, None]
    residual = di - ordinary[..., None] * dv - answers.sum(axis=-1)
    admittance = ordinary + levels[:, OWN] @ unknowns[:, OWN].T
    drift, (meter, of_current) = _noise(case, admittance.mean(axis=0))

    # The instrument is the change that the others caused, at its expected value without the meter's noise.
    caused = all_dv.copy()
    caused[..., own] += is_near * residual / bus_s
    signal = np.abs(caused) ** 2
    if case.basis.size > 1:  # rounding hides small changes, and so shows its full noise only in the steps
        weaker, stronger = np.sort(signal[..., :2].mean(axis=0)).T
        meter = np.clip(weaker - UNBALANCE * stronger, meter, ROUNDING * meter)
    noise = np.repeat([meter[:, None] + 0 * signal[0]], len(pairs), axis=0)
    by_itself = false_variance(np.maximum(np.abs(residual) ** 2 * is_near, drift), current[..., own])
    noise[..., own] += (by_itself + (of_current[:, None] if is_near else drift)) / np.abs(bus_s) ** 2
    caused *= signal > CLEAR * noise
    target = (regressors(caused) * unknowns[:, None]).sum(axis=-1) + residual
    x = regressors(caused * (1 - noise / np.maximum(signal, 1e-300)))
    x *= (is_natural | is_clear(pairs, all_dv, case.covariance)[..., own])[..., None]

    # The current's noise is in the instrument too, and would pass for a part of the bus's admittance.
    target -= is_near * caused[..., own] * of_current[:, None] / bus_s.conj() / signal[..., own].clip(1e-300)

    size = np.abs(admittance)[..., None]
    variance = drift * pairs.spread[:, None, None]
    variance += ((PAIR_ERROR * size) ** 2 + np.abs(customer.leakage * bus_s) ** 2) * signal[..., own]
    # Crosstalk is the same in every pair, so their number must not lessen it.
    variance += len(pairs) * (CROSSTALK * size) ** 2 * (signal.sum(axis=-1, keepdims=True) - signal[..., own])
    variance += RECTIFIER_PAIR_ERROR**2 * np.abs(answers) ** 2 @ BY_RECTIFIER
    variance += np.abs(current[..., own] * (pairs.v1_change / pairs.v1)[:, None, None]) ** 2  # J follows V1
    variance += skew_variance(pairs, terms.orders)[..., own]
    given = signal[..., own] > 0
    squared = np.abs(residual) ** 2 / variance * given
    mean_size = np.sqrt(squared * 4 / np.pi).sum(axis=0)  # of a circular error, as its rms
    scatter = np.maximum(((mean_size + TRUSTED_PAIRS) / (given.sum(axis=0) + TRUSTED_PAIRS)) ** 2, 1)
    weight = given / (variance * scatter)
    robust = np.minimum((DEGREES_OF_FREEDOM + 2) / (DEGREES_OF_FREEDOM + 2 * squared / scatter), 1)

    rows = x.transpose(1, 3, 0, 2).reshape(len(unknowns), TERMS, -1)
    weighted = rows.conj() * (weight * robust).swapaxes(0, 1).reshape(len(unknowns), 1, -1)
    moment = (weighted @ target.swapaxes(0, 1).reshape(len(unknowns), -1, 1))[..., 0]
    seen = 2 * weight * x[..., FIXED].conj()
    scores = PairScores((seen * x[..., FIXED]).real.sum(axis=2).T, (seen * residual).sum(axis=2).T, 0.0)
    sums = allowing_for(
        np.abs(customer.leakage * customer.bus_s) ** 2, weighted @ rows.swapaxes(1, 2), moment
    )
    # An admittance that varies shows in most pairs. A source that jumps shows in a few, and is left out.
    typical = np.minimum(scatter, _median(squared, given) / np.log(2))  # of a circular error
    excess = np.maximum(typical - 1 - CHANCE_SCATTER / np.sqrt(given.sum(axis=0) + 1), 0)
    varying = excess / np.maximum((signal[..., own] / variance).mean(axis=0), 1e-300) / 2
    scatter, varying = ((part * is_natural).sum(axis=1) for part in (scatter, varying * given.any(axis=0)))
    return _PairFit(*sums, scores, size.max(axis=(0, 2)), scatter, np.sqrt(varying))


def _median(values: Reals, given: Mask) -> Reals:
    """Over the first axis, of those that are `given`."""
    ranked = np.sort(np.where(given, values, np.inf), axis=0)
    return np.asarray(np.take_along_axis(ranked, given.sum(axis=0, keepdims=True) // 2, axis=0)[0])


def _noise(case: Case, admittance: Phasors) -> tuple[Reals, Reals]:
    """[order, component]: the variance of dI - Y dV when nothing switches; then `meter_noise`."""
    size = case.basis.size
    blocks = case.covariance.reshape(-1, 2, size, 2, 2, size, 2)
    moments = np.einsum("hacibcj,ij->abhc", blocks, np.array([[1, -1j], [1j, 1]]))[
        ..., case.network.components
    ]
    y = admittance[:, None]
    drift = moments[1, 1].real - 2 * (y.conj() * moments[1, 0]).real + np.abs(y) ** 2 * moments[0, 0].real
    return np.maximum(drift, 1e-300), meter_noise(case.covariance)


def estimate_without_angles(
    case: Case, customer: CustomerCase, terms: Terms, line: Estimate | None
) -> tuple[Estimate, ChangePoint | None]:
    """For the neutral network, `line` is the estimate of the other."""
    pairs, neutral, bus_s = case.pairs, case.network.neutral, np.abs(customer.bus_s)
    nothing = np.zeros((len(case.orders), TERMS), np.complex128)

    def solve(information: Information, last: Phasors, shortlist: list[bool]) -> Estimate:
        return _solve(information, customer, terms, neutral, last, line, shortlist)

    if not pairs:
        return solve(Information.none(*nothing.shape), nothing, []), None
    plain = plain_levels(pairs.bank_s - customer.lowest_bank_s, pairs.load_s)
    offset = ordinary_load(case.orders, pairs.load_s, neutral).T
    sample = replace(case.sample(pairs, pairs.change, False), offset=offset)
    extra = from_steadiness(pairs, plain[:, : BANK + 1], offset).with_terms(TERMS)
    sides = _sides(pairs, customer.lowest_bank_s)
    axes_sum = case.basis.size // sample.changes.shape[2] * case.basis.carries(case.network, case.orders)

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, PairScores]:
        levels, across = _across(sides, terms, current.unknowns, (line or current).unknowns, offset.T)
        size = np.abs(current.unknowns[:, OWN] @ levels[:, OWN].T + offset).mean(axis=1)
        error_floor = np.hypot(case.asymmetry * size, customer.leakage * bus_s)
        whole = replace(sample, terms=levels[:, OWN], across=across * axes_sum[:, None, None])
        information, scores = reweighted_pass(whole, current.unknowns, error_floor, debias)
        shortlist = current.shortlist if debias and not current.added_sd.any() else []
        return solve(information + extra, current.unknowns, shortlist), scores

    def size(estimate: Estimate) -> Reals:
        largest: Reals = np.abs(estimate.unknowns @ plain.T + offset).max(axis=1)
        return largest + MATTERS * bus_s

    return settle(
        case,
        improve,
        lambda: solve(extra, nothing, []),
        lambda: solve_alone(sample) - offset.mean(axis=1),
        size,
    )


def _sides(pairs: PairSet, lowest_bank_s: float) -> OperatingPoint:
    """[A and B, pair, ...], from pairs without angles."""
    both = pairs.middle + np.multiply.outer([-0.5, 0.5], pairs.change)
    squared, p, q, _ = np.moveaxis(both.reshape(*both.shape[:3], 4, -1).mean(axis=4), 3, 0)
    voltage = np.sqrt(np.maximum(squared, 0))
    current = (p - 1j * q) / np.where(voltage > 0, voltage, np.inf)
    return OperatingPoint(pairs.bank_s - lowest_bank_s, pairs.load_s, pairs.v1, voltage + 0j, current)


def _across(
    sides: OperatingPoint, terms: Terms, unknowns: Phasors, marker: Phasors, ordinary: Phasors
) -> tuple[Reals, Reals]:
    """The [pair, term] levels, and `Sample.across` for one phase: theory.md, equation 5.10."""
    levels, source = sides.levels(terms, marker)[0].mean(axis=0), sides.sources(terms, marker)
    back = np.exp(-1j * np.angle(source))
    x = (terms.of(sides.voltage) * terms.turns(source) * back[..., None])[..., COUPLING]
    rest = (sides.current - (ordinary + levels[:, OWN] @ unknowns[:, OWN].T) * sides.voltage) * back
    across = rest.sum(axis=0)[..., None] * (x[1] - x[0]).conj() * levels[:, None, COUPLING]
    return levels, np.ascontiguousarray(across).view(np.float64).transpose(1, 2, 0)

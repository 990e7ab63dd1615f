"""Estimates a customer's admittance."""

from dataclasses import replace

import numpy as np

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.components import SequenceNetwork
from harmd.engine.impedance.averaging import Information, average_models
from harmd.engine.impedance.change_points import ChangePoint
from harmd.engine.impedance.estimate import Case, Estimate, data_sd_of, settle
from harmd.engine.impedance.fit import (
    PairScores,
    reweighted_pass,
    solve_alone,
)
from harmd.engine.impedance.instrumental import from_steadiness
from harmd.engine.impedance.loads import CustomerFacts, customer_prior, ordinary_load


def estimate_customer(
    case: Case,
    customer: CustomerFacts,
    lowest_bank_s: float,
    extra: Information,
    bus_s: Reals,
    leakage: float,
) -> tuple[Estimate, ChangePoint | None]:
    """A customer's admittance beyond its ordinary load.

    `extra` is information from outside its pairs. `bus_s` is the size of the whole bus's admittance per
    order, and `leakage` the part of it that meter errors may add to any one pair.
    """
    prior = customer_prior(case.orders, customer, case.network.neutral)
    pairs = case.pairs

    def solve(information: Information) -> Estimate:
        data_sd = data_sd_of(information)
        unknowns, covariance, log_evidence = average_models(prior, information)
        return Estimate(unknowns, covariance, data_sd, 0 * data_sd, log_evidence)

    if not pairs:
        return solve(extra), None
    terms = np.stack([np.ones(len(pairs)), pairs.bank_s - lowest_bank_s], axis=1)[:, : 1 + customer.switches]
    offset = load_admittance(case.orders, pairs.load_s, case.network)
    sample = replace(case.sample(pairs, pairs.change, False), terms=terms, offset=offset)
    if not case.basis.angles:
        extra = from_steadiness(pairs, terms, offset)

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, PairScores]:
        size = np.abs(current.unknowns @ terms.T + offset).mean(axis=1)
        error_floor = np.hypot(case.asymmetry * size, leakage * bus_s)
        information, scores = reweighted_pass(sample, current.unknowns, error_floor, debias)
        return solve(information + extra), scores

    if case.previous and case.previous.unknowns.shape[1] != terms.shape[1]:
        case = replace(case, previous=None)

    def size(estimate: Estimate) -> Reals:
        largest: Reals = np.abs(estimate.unknowns @ terms.T + offset).max(axis=1)
        return largest + 0.3 * bus_s

    return settle(
        case, improve, lambda: solve(extra), lambda: solve_alone(sample) - offset.mean(axis=1), size
    )


def load_admittance(orders: Ints, load_s: Phasors, network: SequenceNetwork) -> Phasors:
    return ordinary_load(orders, load_s) * (0.5 if network.neutral else 1)

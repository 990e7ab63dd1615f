"""What a customer's admittance may look like before any pair is seen."""

from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.engine.impedance.averaging import Prior

BANK_LOSS = 0.007  # series resistance over reactance: 0.001 at the bus, 0.015 behind a cable or a reactor
BANK_LOSS_SD = 0.005

_TUNINGS = {np.inf: 0.62, 2.7: 0.06, 3.8: 0.14, 4.3: 0.06, 4.7: 0.08, 6.6: 0.02, 10.5: 0.02}  # and how common


def ordinary_load(orders: Ints, load_s: Phasors) -> Phasors:
    """[order, ...]: the admittance of resistive load and motors with the fundamental admittance `load_s`."""
    active = np.abs(load_s.real)
    lagging = np.minimum(np.maximum(-load_s.imag, 0.2 * active), 0.9 * active)
    return np.multiply.outer(_resistive(orders), 0.4 * active) + np.multiply.outer(
        _motor(orders), 0.6 * lagging
    )


@dataclass(frozen=True)
class CustomerFacts:
    """What the fundamental and the nameplate say about a customer, in siemens."""

    size_s: float  # its usual load
    load_s: complex  # its present admittance, less the switched capacitors that are in
    switches: bool  # whether it has been seen to switch capacitors
    rated_s: float | None  # a configured bank, less what has been seen to switch
    tuned_order: float | None


def customer_prior(orders: Ints, customer: CustomerFacts, neutral: bool) -> Prior:
    """For what a customer's admittance has beyond `ordinary_load`.

    The first term is fixed. A customer that switches capacitors has a second, per siemens switched in.
    """
    size = customer.size_s
    hidden = (
        0.45 * abs(customer.load_s.real) + customer.load_s.imag
    )  # load normally lags, so a bank hides here
    spread = 0.25 * abs(customer.load_s.real) + 0.05 * size
    has_none = 0.9 * np.exp(-0.5 * min(max(hidden, 0) / spread, 10) ** 2)
    fixed = [(0.0, 0.0, has_none), (max(hidden, 0.15 * size), spread + 0.05 * abs(hidden), 0.06)]
    if customer.rated_s:
        fixed.append((customer.rated_s, 0.1 * customer.rated_s, 3.0))
    tunings = _TUNINGS | ({customer.tuned_order: 10.0} if customer.tuned_order else {})
    amount, amount_sd, chance = np.repeat(np.array(fixed), len(tunings), axis=0).T
    tuned, common = np.tile(np.array(list(tunings.items())), (len(fixed), 1)).T
    bank, detuning, damping = _bank(orders, tuned)

    weight = np.concatenate([chance * common / sum(tunings.values()), [0.02, 0.001]])
    count, terms = len(weight), 1 + customer.switches
    mean = np.zeros((count, len(orders), terms), np.complex128)
    modes = np.zeros((count, 8, len(orders), terms), np.complex128)
    scatter = np.zeros(mean.shape)
    banks, patternless = slice(0, -2), slice(-2, None)
    wild = np.outer([0.5, 4], np.sqrt(orders))

    mean[banks, :, 0] = amount[:, None] * bank
    modes[:, 0, :, 0] = 0.25 * size * _resistive(orders)
    modes[:, 1, :, 0] = 0.18 * size * _motor(orders)
    modes[:, 6, :, 0] = 0.3 * size * (1 - _resistive(orders))  # it may have less reactance in series, or more
    modes[banks, 2, :, 0] = amount_sd[:, None] * bank
    modes[banks, 3, :, 0] = amount[:, None] * detuning
    modes[banks, 7, :, 0] = amount[:, None] * damping
    scatter[banks, :, 0] = 0.05 * size + 0.015 * np.abs(mean[banks, :, 0])
    scatter[patternless, :, 0] = wild * max(size, hidden)
    if customer.switches:
        mean[banks, :, 1] = bank
        modes[banks, 3, :, 1] = detuning
        modes[banks, 7, :, 1] = damping
        modes[banks, 4, :, 1] = 0.08 * bank
        scatter[banks, :, 1] = 0.015 * np.abs(bank)
        scatter[patternless, :, 1] = 2 * wild  # the first of these also covers a reactor or an idling motor
        weight[-2] = 0.1
    if neutral:  # equipment in delta, or with a floating star point, takes no zero-sequence current
        mean /= 2
        modes[:, 5] = mean
    return Prior(weight, mean, modes, scatter)


def _resistive(orders: Ints) -> Array:
    return 1 / (1 + 0.08j * orders)  # behind a service transformer


def _motor(orders: Ints) -> Array:
    return 1 / (0.1 + 0.2j * orders)  # its locked-rotor impedance


def _bank(orders: Ints, tuned: Reals) -> tuple[Array, Array, Array]:
    """[tuning, order]: a bank's admittance per fundamental siemens; what 4 % detuning adds, and more loss."""
    reactor = 1 / tuned[:, None] ** 2
    admittance = (1 - reactor) / (BANK_LOSS + 1j * (orders * reactor - 1 / orders))
    return admittance, -0.08j * orders * reactor * admittance**2, -BANK_LOSS_SD * admittance**2

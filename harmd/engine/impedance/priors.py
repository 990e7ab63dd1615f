"""What a supply's impedance and a customer's admittance may look like before any pair is seen.

Every figure here is a starting point that pairs overrule.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.engine.impedance.averaging import Prior

SHORT_CIRCUIT_RATIO = 55.0  # fault current over load current, where no fault level is given
GUESS_SD = 0.9
NAMEPLATE_SD = 0.25  # a quoted fault level is usually the highest, not today's
NEUTRAL_RATIO = 1.3  # zero-sequence impedance over positive: 0.9 at a transformer, 3 along a line
NEUTRAL_SD = 0.6
BANK_LOSS = 0.007  # series resistance over reactance: 0.001 at the bus, 0.015 behind a cable or a reactor
BANK_LOSS_SD = 0.005

_RESONANT_ORDERS = np.geomspace(2.5, 60, 29)  # of a capacitor on the utility's side
_RESONANCE_CHANCE = np.where(_RESONANT_ORDERS < 3.6, 0.2, 1) / 25.8  # banks that large are rare
_TUNINGS = {np.inf: 0.62, 2.7: 0.06, 3.8: 0.14, 4.3: 0.06, 4.7: 0.08, 6.6: 0.02, 10.5: 0.02}  # and how common


def supply_prior(
    orders: Ints, expected_ohm: float, relative_sd: float, scale_ohm: float, neutral: bool
) -> Prior:
    """For a utility's impedance.

    `expected_ohm` is its size at the fundamental before any measurement, and `scale_ohm` the size that the
    pairs suggest so far. Where the two disagree the prior widens, so a wrong nameplate does no lasting harm.
    """
    unit = _unit_supply(tuple(orders.tolist()), neutral)
    sizes = np.full((unit.modes.shape[1], 1, 1), scale_ohm)
    sizes[0] = math.hypot(relative_sd * expected_ohm, scale_ohm - expected_ohm)
    return Prior(unit.weight, expected_ohm * unit.mean, sizes * unit.modes, scale_ohm * unit.scatter)


@lru_cache(maxsize=32)
def _unit_supply(orders: tuple[int, ...], neutral: bool) -> Prior:
    """For one ohm at the fundamental. The first mode is that of its size."""
    h = np.array(orders, np.float64)
    transformer = 0.04 + 0.08 * np.sqrt(h) + 1j * h  # skin effect raises the resistance
    cable = 0.8 + 0.5j * h
    #            transformer or line     long cable   no pattern   an upstream capacitor
    weight = [0.45, 0.15, 0.05, 0.05, 0.05, *(0.04 if neutral else 0.25) * _RESONANCE_CHANCE]
    stray = [0.012, 0.08, 0.03, 0.2, 0.7, *np.full(len(_RESONANT_ORDERS), 0.025)]
    nearness = (h / np.concatenate([np.full(5, np.inf), _RESONANT_ORDERS])[:, None]) ** 2
    gain = 1 / (1 - nearness + 0.08j * np.sqrt(nearness))
    shape = gain * np.array([transformer, transformer, cable, cable, *[transformer] * (len(weight) - 4)])
    resistive = np.isin(np.arange(len(weight)), (2, 3))[:, None]
    detuning = shape * gain * nearness
    modes = [
        shape,
        gain * np.where(resistive, 0.5, 0.12),
        gain * np.where(resistive, 0.2, 0.08) * np.sqrt(h),
        gain * np.where(resistive, 0.4j, 0.02) * h,
        0.1 * detuning,
        0.07j * detuning,
    ]
    scatter = np.abs(shape) * np.array(stray)[:, None]
    scatter[:, h == 1] = 0.04
    return Prior(np.array(weight), shape[..., None], np.stack(modes, axis=1)[..., None], scatter[..., None])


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

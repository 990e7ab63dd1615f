"""What a customer's admittance may look like before any pair is seen: theory.md, equations 5.3 to 5.5.

It is ordinary load, maybe a capacitor bank, and maybe rectifiers. Every figure here is a starting point that
the data overrule, and a judgement unless it names its physics.
"""

from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors
from harmd.engine.impedance.averaging import Prior
from harmd.engine.impedance.rectifiers import Family
from harmd.engine.impedance.terms import BANK, CANCELLED, FIXED, LOAD, TERMS, Terms

# Ordinary load
RESISTIVE_PART, RESISTIVE_SD = 0.4, 0.25  # of the active power; the rest is motors and electronics
MOTOR_PART, MOTOR_SD = 0.6, 0.18  # per unit of lagging reactive power; the sd is per unit of active power
LAGGING = 0.2, 0.9  # a load's own Q / P, at power factors of 0.98 and 0.74; beyond these a bank hides it
SERVICE_REACTANCE = 0.08  # per unit: a transformer and its cables, in series with the resistive load
SERIES_SD = 0.3  # of what that reactance takes away: there may be less of it, or more
LOCKED_ROTOR = 0.1, 0.2  # a motor's resistance and reactance per unit: five times its rated current
LOAD_SCATTER = 0.05  # of the load: how far one order may lie from any such mix
STANDING = 0.4  # of each of those errors, for the part that stays connected whatever the power
EARTHED = 0.5  # equipment in delta, or with a floating star point, takes no zero-sequence current

# Capacitor banks
TUNINGS = {np.inf: 0.62, 2.7: 0.06, 3.8: 0.14, 4.3: 0.06, 4.7: 0.08, 6.6: 0.02, 10.5: 0.02}  # and how common
NAMEPLATE_TUNING, NAMEPLATE_BANK = 10.0, 3.0  # the weights of what site.toml says, which outvote the guesses
NO_BANK, HIDDEN_BANK = 0.9, 0.06  # the weights of none, and of one that the load's own Q hides
USUAL_LAG, USUAL_LAG_SD = 0.45, 0.25  # Q / P of load with no bank: a power factor of 0.91
SMALLEST_BANK = 0.15  # of the load: a smaller one is not worth its switchgear
RATING_SD = 0.1  # the tolerance of capacitors in IEC 60871-1 is of this size
STEP_SD = 0.08  # of a switched bank, whose step in Q also holds the load's fluctuation
DETUNING_SD = 0.08  # of the reactor's part, which is 4 % of the tuned order
BANK_LOSS, BANK_LOSS_SD = 0.007, 0.005  # R / X: 0.001 at the bus, 0.015 behind a cable or a reactor
BANK_SCATTER = 0.015  # of its admittance: unequal phases, and the sensors' errors
PATTERNLESS = {0.5: 0.02, 4.0: 0.001}  # anything else, as a part of the load times root h, and its weight
ODD_SWITCHING = 0.1  # the weight of the first of those when Q steps: it may be a reactor or an idling motor

# Inverters. Their filters and controls stay in circuit however little they export.
INVERTER_FIFTH = 0.03  # of its rating: IEEE 1547 allows 4 %
INVERTER_CONDUCTANCE = 0.2  # per unit, and as much again as its sd
FILTER_SUSCEPTANCE = 0.03  # likewise, at the fundamental: filters are built with 2 to 5 %
STRAY_SUSCEPTANCE = 0.008  # the sd for any other load, from its cables and interference filters

# Rectifiers. Each row has a part of the admittance of `rectifiers.family` and its sd; a part of the load in
# drives whose 5th is cancelled and its sd; and a weight.
RECTIFIER_MIXES = (
    (0.0, 0.02, 0.0, 0.005, 0.25),  # lamps, inverters and furnaces
    (0.25, 0.12, 0.0, 0.02, 0.2),  # other sources add to the 5th, or much impedance lies in series
    (0.75, 0.3, 0.0, 0.03, 0.45),  # drives and power supplies
    (0.25, 0.25, 0.25, 0.2, 0.1),  # twelve-pulse drives, or drives beside an active filter
)
CANCELLED_SCATTER = 0.3  # of their admittance, as their build is not known


def ordinary_load(orders: Ints, load_s: Phasors, neutral: bool) -> Phasors:
    """[..., order]: the admittance of resistive load and motors with the fundamental admittance `load_s`."""
    active = np.maximum(np.real(load_s), 0)
    lagging = np.minimum(np.maximum(-np.imag(load_s), LAGGING[0] * active), LAGGING[1] * active)
    resistive = np.multiply.outer(RESISTIVE_PART * active, _resistive(orders))
    admittance: Phasors = resistive + np.multiply.outer(MOTOR_PART * lagging, _motor(orders))
    return admittance * (EARTHED if neutral else 1)


@dataclass(frozen=True)
class CustomerFacts:
    """What the fundamental and the nameplate say about a customer, in siemens."""

    size_s: float  # its usual load
    load_s: complex  # its present admittance, less the switched capacitors that are in
    switches: bool  # whether it has been seen to switch capacitors
    rated_s: float | None  # a configured bank, less what has been seen to switch
    tuned_order: float | None
    exports_s: float  # the most that it has exported, if it does now


def customer_prior(
    terms: Terms,
    customer: CustomerFacts,
    neutral: bool,
    drawn: complex,
    builds: Family,
    found: Phasors,
    shortlist: list[bool],
) -> tuple[Prior, Mask]:
    """Beyond `ordinary_load`, for every term. `drawn` is its 5th, and `found` its last unknowns.

    It has only the hypotheses on the `shortlist`, if that is a list of these. The mask says which it has.
    """
    orders = terms.orders
    banks = _banks(orders, customer, neutral)
    scale, scale_sd, cancelled, cancelled_sd, chance = np.array(RECTIFIER_MIXES).T
    chance = chance * builds.likelihood ** (scale / scale.max())
    # Each bank with each mix. Where there is no pattern, the last mix leaves room for the others.
    tuned = len(banks.weight) - len(PATTERNLESS)
    bank = np.concatenate([np.tile(np.arange(tuned), len(scale)), np.arange(tuned, len(banks.weight))])
    mix = np.concatenate([np.arange(len(scale)).repeat(tuned), np.full(len(PATTERNLESS), len(scale) - 1)])
    chosen = np.array(shortlist) if len(shortlist) == len(bank) else np.ones(len(bank), bool)
    bank, mix = bank[chosen], mix[chosen]
    weight = banks.weight[bank] * np.where(bank < tuned, chance[mix] / chance.sum(), 1)
    rms = np.hypot(scale, scale_sd)[mix]

    inverter_s = customer.exports_s and max(customer.exports_s, abs(drawn) / INVERTER_FIFTH)
    inverter = inverter_s * np.array([INVERTER_CONDUCTANCE + 0j * orders, 1j * FILTER_SUSCEPTANCE * orders])
    load, drive = np.zeros((8, len(orders), TERMS), np.complex128), np.zeros(builds.mean.shape, np.complex128)
    load[:3, :, LOAD] = _load_modes(orders)
    load[3:6, :, FIXED] = STANDING * customer.size_s * load[:3, :, LOAD]
    load[6:, :, FIXED] = inverter
    load[7, :, FIXED] += 1j * STRAY_SUSCEPTANCE * customer.size_s * orders
    if not neutral:
        drive[:, LOAD], drive[:, CANCELLED] = terms.drive_s, 1
    switched = np.zeros((len(bank), banks.modes.shape[1], len(orders), TERMS), np.complex128)
    switched[..., : BANK + 1] = banks.modes[bank]
    modes = [
        switched,
        np.broadcast_to(load, (len(bank), *load.shape)),
        np.multiply.outer(cancelled_sd[mix], drive[None]),
        np.multiply.outer(scale_sd[mix], builds.mean[None]),
        np.multiply.outer(rms, builds.modes),
    ]
    mean = np.multiply.outer(scale[mix], builds.mean) + np.multiply.outer(cancelled[mix], drive)
    mean[..., : BANK + 1] = banks.mean[bank]
    mean[..., FIXED] += inverter.sum(axis=0) * (not neutral)
    scatter = np.multiply.outer(rms, builds.scatter)
    scatter += np.multiply.outer(CANCELLED_SCATTER * np.hypot(cancelled, cancelled_sd)[mix], np.abs(drive))
    # A bank's scatter goes by the last estimate, so that few hypotheses differ in it, which is much quicker.
    scatter[..., : BANK + 1] = np.hypot(banks.scatter[bank], BANK_SCATTER * np.abs(found[:, : BANK + 1]))
    standing_s = STANDING * customer.size_s + inverter_s
    scatter[..., FIXED] = np.hypot(scatter[..., FIXED], LOAD_SCATTER * standing_s)
    scatter[..., LOAD] = np.hypot(scatter[..., LOAD], LOAD_SCATTER)
    return Prior(weight, mean, np.concatenate(modes, axis=1), scatter), chosen


def _banks(orders: Ints, customer: CustomerFacts, neutral: bool) -> Prior:
    """For the fixed term and that of the switched capacitors. The last hypotheses have no pattern."""
    size, active = customer.size_s, abs(customer.load_s.real)
    hidden = USUAL_LAG * active + customer.load_s.imag
    hidden_sd = USUAL_LAG_SD * active + LOAD_SCATTER * size
    has_none = NO_BANK * np.exp(-0.5 * min(max(hidden, 0) / hidden_sd, 10) ** 2)  # 10 keeps its log finite
    fixed = [(max(hidden, SMALLEST_BANK * size), hidden_sd + RATING_SD / 2 * abs(hidden), HIDDEN_BANK)]
    if customer.rated_s:
        fixed.append((customer.rated_s, RATING_SD * customer.rated_s, NAMEPLATE_BANK))
    tunings = TUNINGS | ({customer.tuned_order: NAMEPLATE_TUNING} if customer.tuned_order else {})
    common = {order: weight / sum(tunings.values()) for order, weight in tunings.items()}
    cases = [(0.0, 0.0, has_none * weight, order) for order, weight in common.items()]
    cases = cases if customer.switches else [(0.0, 0.0, has_none, np.inf)]
    cases += [
        (amount, sd, chance * weight, order)
        for amount, sd, chance in fixed
        for order, weight in common.items()
    ]
    amount, amount_sd, chance, tuned = np.array(cases).T

    # Per fundamental siemens, Y = (1 - p) / (R + j (h p - 1 / h)), where the reactor's part p is 1 / tuned^2.
    reactor = 1 / tuned[:, None] ** 2
    bank = (1 - reactor) / (BANK_LOSS + 1j * (orders * reactor - 1 / orders))
    amounts = np.stack([amount, np.full(len(amount), customer.switches)], axis=-1)[:, None]
    weight = np.concatenate([chance, list(PATTERNLESS.values())])
    mean = np.zeros((len(weight), len(orders), 2), np.complex128)
    modes, scatter = np.zeros((len(weight), 5, len(orders), 2), np.complex128), np.zeros(mean.shape)
    known = slice(len(chance))
    mean[known] = amounts * bank[..., None]
    modes[known, 0, :, FIXED], modes[known, 1, :, BANK] = (
        amount_sd[:, None] * bank,
        STEP_SD * mean[known, :, BANK],
    )
    modes[known, 2] = amounts * (-1j * DETUNING_SD * orders * reactor * bank**2)[..., None]
    modes[known, 3] = amounts * (-BANK_LOSS_SD * bank**2)[..., None]
    anything = np.outer(list(PATTERNLESS), np.sqrt(orders))
    scatter[known.stop :] = np.multiply.outer(anything, [max(size, hidden), 2 * customer.switches])
    if customer.switches:
        weight[known.stop] = ODD_SWITCHING
    if neutral:
        mean *= EARTHED
        modes[:, 4] = mean
    return Prior(weight, mean, modes, scatter)


def _load_modes(orders: Ints) -> Phasors:
    """[mode, order], per siemens of load."""
    resistive = _resistive(orders)
    return np.array([RESISTIVE_SD * resistive, MOTOR_SD * _motor(orders), SERIES_SD * (1 - resistive)])


def _resistive(orders: Ints) -> Array:
    return 1 / (1 + 1j * SERVICE_REACTANCE * orders)


def _motor(orders: Ints) -> Array:
    return 1 / (LOCKED_ROTOR[0] + 1j * LOCKED_ROTOR[1] * orders)

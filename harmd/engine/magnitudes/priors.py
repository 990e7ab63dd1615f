"""What is expected of the unknowns of `model` before the fit: theory.md, section 10, "Priors".

Every figure here is a judgement unless it names its physics.
"""

from typing import NamedTuple

import numpy as np

from harmd.core.arrays import TINY, Array, Mask, Reals
from harmd.core.roster import Roster
from harmd.engine.impedance.loads import HIDDEN_BANK, USUAL_LAG, USUAL_LAG_SD
from harmd.engine.impedance.supply import GUESS_SD, NAMEPLATE_SD, SHORT_CIRCUIT_RATIO
from harmd.engine.magnitudes.model import LOAD_ANGLE, SMALL, SUPPLY_ANGLE, MeterRoles, Observed, Places
from harmd.engine.magnitudes.samples import MagnitudeSamples

ANGLE_SD = 1.2  # radians: next to any angle
DRIFT_SD = (
    0.02  # radians of fundamental as the current doubles: the load angle of a lightly loaded transformer
)
BACKGROUND_SD, DAILY_SD = 1.5, 0.2  # of the bus's level: sources may cancel; a daily term is a part of it
REMAINDER_SD = 0.5  # of its fundamental, over the order: a tenth at the 5th
MEASURED_SD = 0.05  # of ln |Z|, where better meters have measured it
FUNDAMENTAL_SD = 0.4  # likewise from the fundamental's own dV/dI, for which the load's angle is a guess
FEWEST_CHANGES = 12  # for that: its largest quarter must have a median
BANKS = 0.15  # the part of all feeders that have a capacitor bank
BANK_SIZES = (0.2, 0.35, 0.55, 0.85)  # of the load: from the smallest worth its switchgear to full correction
MOST_BANKS = 4  # feeders in which one is looked for, by their load; each costs as much as the fit without
PASSIVE = 0.3  # a current whose ratio to the voltage moves less than this part of the voltage has no source
MOSTLY = 0.85  # of the time. A source that runs for less than the rest goes unnoticed, but see `most_s`
LOAD_STEP = 4.5  # times the median change, which is 3 standard deviations
FOLLOWS = 0.5  # the correlation with its own load, beyond which the voltage is that feeder's doing
LIKE_SUPPLY = 2.0  # times the expected |Z|, either way: a nameplate's error and the other loads allow so much


def supply_prior(samples: MagnitudeSamples, layout: MeterRoles, roster: Roster) -> tuple[float, float]:
    """|Z| at the fundamental and the sd of its logarithm: by the fault level, the fundamental or the load."""
    bus, meters = roster.bus, layout.incomers or layout.feeders
    if bus.fault_level_mva:
        return bus.phases * bus.phase_voltage_v**2 / (1e6 * bus.fault_level_mva), NAMEPLATE_SD
    angle = np.nan_to_num(samples.angle[:, 0, meters], nan=LOAD_ANGLE)
    drawn = (samples.current[:, 0, meters] * np.cos(angle + SUPPLY_ANGLE)).sum(axis=1)
    di, dv = np.diff(drawn), np.diff(samples.voltage[:, 0])
    di, dv = (part[np.isfinite(di + dv)] for part in (di, dv))
    if len(di) >= FEWEST_CHANGES and (large := np.abs(di) > np.percentile(np.abs(di), 75)).any():
        low, middle, high = np.percentile(-dv[large] / di[large], [25, 50, 75])  # a tap's step is an outlier
        if middle > 0 and (error := (high - low) / np.sqrt(large.sum()) / middle) < FUNDAMENTAL_SD:
            return float(middle), float(np.hypot(FUNDAMENTAL_SD, error))
    load_a = float(layout.usual_a[:, meters].sum(axis=1).max()) + TINY
    return bus.phase_voltage_v / load_a / SHORT_CIRCUIT_RATIO, GUESS_SD


def vector_prior(seen: Observed, supply: tuple[float, float], measured_ohm: Reals) -> tuple[Reals, Reals]:
    """[order, place]: the means and standard deviations."""
    at = Places.of(len(seen.current))
    mean, sd = np.zeros((2, len(seen.orders), at.size))
    level, orders = np.sqrt((seen.voltage[0] ** 2).mean(axis=1, keepdims=True)), seen.orders[:, None]
    is_known = np.isfinite(measured_ohm)
    mean[:, 0] = np.log(np.where(is_known, measured_ohm, supply[0] * seen.orders))
    sd[:, 0] = np.where(is_known, MEASURED_SD, supply[1])
    sd[:, at.angle], sd[:, at.drift], sd[:, at.remainder] = ANGLE_SD, DRIFT_SD * orders, REMAINDER_SD / orders
    sd[:, at.background] = level * np.tile([BACKGROUND_SD] + [DAILY_SD] * (len(seen.daily) - 1), 2)
    return mean, sd


def bank_hypotheses(seen: Observed, passive: Mask) -> tuple[Reals, Reals]:
    """[feeder, hypothesis]: a bank's fundamental susceptance; and each one's chance. The first has none."""
    load_s = seen.load_s.mean(axis=1)
    size_s, banks, chances = np.abs(load_s), [np.zeros(len(load_s))], [1.0]
    for feeder in np.argsort(-size_s * ~passive.all(axis=1))[:MOST_BANKS].tolist():
        odds = np.full(len(BANK_SIZES), BANKS / (1 - BANKS) / len(BANK_SIZES))
        if seen.has_power[feeder]:  # then the load's own Q says how large a bank it may hide
            implied = (USUAL_LAG * abs(load_s[feeder].real) + load_s[feeder].imag) / (size_s[feeder] + TINY)
            apart = (implied**2 - (implied - np.array(BANK_SIZES)) ** 2) / USUAL_LAG_SD**2
            odds = np.maximum(odds * np.exp(apart / 2), HIDDEN_BANK * odds)
        if size_s[feeder] and not passive[feeder].all():
            banks += list(np.outer(BANK_SIZES, size_s * (np.arange(len(size_s)) == feeder)))
            chances += odds.tolist()
    return np.transpose(banks), np.array(chances)


class Passive(NamedTuple):
    """Arrays are [feeder, order]."""

    is_so: Mask  # it has no source
    hidden: Reals  # how much of its current could be a source's all the same
    most_s: Reals  # its |I| / |V| with any bank in. A current beyond that was not shown to be passive


def passive_feeders(seen: Observed, linked: Mask, supply_ohm: Reals) -> Passive:
    """Those whose current keeps its ratio to the voltage while that moves: theory.md, equation 10.6.

    So does the only source on a bus, but then the ratio is the supply's admittance at every order.
    """
    load = np.diff(np.log(np.abs(seen.load_s) + SMALL))[:, None, None]
    # A bank that switches moves its ratio, its load and the voltage, as a source would. Steps are left out.
    calm = linked & (np.abs(load) <= LOAD_STEP * np.median(np.abs(load), axis=-1, keepdims=True))
    load = load * calm
    current, voltage = (np.diff(np.log(part + SMALL)) * calm for part in (seen.current, seen.voltage))

    def typical(changes: Array) -> Reals:
        ranked = np.sort(np.abs(changes), axis=-1)
        place = calm.shape[-1] - 1 - ((1 - MOSTLY) * calm.sum(axis=-1, keepdims=True)).astype(np.int64)
        return np.asarray(np.take_along_axis(ranked, place, -1)[:, 0, :, 0])

    ratio = (typical(beyond(current - voltage, load)) + SMALL) / (typical(beyond(voltage, load)) + SMALL)
    follows = (voltage * load).sum(axis=-1) / np.sqrt(
        (voltage**2).sum(axis=-1) * (load**2).sum(axis=-1) + TINY
    )
    steady = (ratio < PASSIVE) & (follows[:, 0] < FOLLOWS)
    most_s = np.quantile(seen.current / seen.voltage * seen.given, MOSTLY, axis=-1)[:, 0]
    against = supply_ohm * np.median(seen.current / seen.voltage, axis=-1)[:, 0]
    is_like_supply = (against > 1 / LIKE_SUPPLY) & (against < LIKE_SUPPLY)
    is_sure = (steady & ~is_like_supply).any(axis=1, keepdims=True)
    # A bank resonates at one order. Where there is only that one, magnitudes cannot tell it from a source.
    is_doubtful = ~is_sure & (steady.sum(axis=1, keepdims=True) == 1)
    return Passive(steady & (is_sure | is_doubtful), np.where(is_doubtful, 1, np.minimum(ratio, 1)), most_s)


def beyond(changes: Array, load: Array) -> Array:
    """What a regression on the changes in a feeder's own load leaves."""
    slope = (changes * load).sum(axis=-1) / ((load**2).sum(axis=-1) + TINY)
    return np.asarray(changes - slope[..., None] * load)

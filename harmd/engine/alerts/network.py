"""Alerts on the network: an impedance that has changed for good, and a parallel resonance.

An impedance changes when a transformer is switched out or a capacitor fails.

Capacitance C across a supply's inductance L multiplies the bus's impedance at order h by 1 / (1 - (h/r)^2),
where r is the resonant order. So that gain both shows a resonance and says where it lies.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.results import Alert
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger, figure
from harmd.engine.shares.emission import CircuitSummary

IMPEDANCE_CHANGE = "impedance_change"
SIGNIFICANT = 3.0  # standard deviations: chance gives that in 3 comparisons of 1,000
# For so long after the pairs proved a change, more of them may show its size. A judgement: time for several
# steps on a quiet bus.
PROOF_S = 3 * 3600.0
MOST_OF_IT = 0.5  # of the distortion must lie in orders that changed: a transformer or bank moves them all

RESONANCE = "resonance"
TO_RAISE = 2  # windows in a row, as the one in which a bank switched mixes two circuits
TO_CLEAR = 12  # windows, or two hours, so that a bank which switches in and out raises one alert
HYSTERESIS = 0.8  # of the thresholds, while the alert stands. A judgement: levels wander about this much
GAIN_MARGIN = 2.0  # standard deviations: the gain must pass its threshold at the low end of its 95 % interval
LEAST_DETUNING = 0.1  # (h/r)^2: an order below a third of the resonant one cannot say where that lies


@dataclass
class Reference:
    """One party's impedance, or a customer's admittance, at some time. Arrays are [order]."""

    time: float
    orders: Ints
    value: Phasors
    sd: Reals

    @classmethod
    def of(cls, summary: CircuitSummary, party: int, time: float) -> Self:
        return cls(time, summary.orders, summary.value[party].copy(), summary.sd[party].copy())


@dataclass
class ImpedanceWatch:
    """For one party."""

    usual: Reference | None = None  # from the last window before any change was suspected
    former: Reference | None = None  # what a standing alert compares with
    proven_at: float = -np.inf

    def review(
        self,
        summary: CircuitSummary,
        party: int,
        roster: Roster,
        limits: Thresholds,
        time: float,
        ledger: Ledger,
    ) -> bool:
        """Returns whether the impedance has just moved, be that news or a state that recurs."""
        name, least = roster.names[party], limits.impedance_pct / 100
        has_moved = bool(
            self.usual
            and summary.switched[party]
            and _describe(self.usual, summary, party, roster, least, time)
        )
        if summary.changed[party]:
            self.proven_at = time
        elif time > self.proven_at + PROOF_S:
            self.proven_at = -np.inf
        alert = ledger.find(IMPEDANCE_CHANGE, name)
        if alert and self.former and _is_back(self.former, summary, party, least / 2):
            ledger.clear(alert, time, "it is back at its earlier value")
            self.proven_at, self.usual = -np.inf, None
        elif self.usual and self.proven_at > -np.inf:
            if found := _describe(self.usual, summary, party, roster, least, time):
                ledger.raise_(found)
                self.former, self.usual, self.proven_at, has_moved = self.usual, None, -np.inf, True
        elif alert and time >= alert.time + limits.settle_s:
            ledger.clear(alert, time, "it is now taken as normal")
        if self.proven_at == -np.inf and not (self.usual and summary.widened[party]):
            self.usual = Reference.of(summary, party, time)
        return has_moved


def _compare(then: Reference, summary: CircuitSummary, party: int) -> tuple[Mask, Phasors, Reals, Reals]:
    """The orders that both have; and for those the earlier value, the change and its error, as fractions.

    A customer's change is measured against the whole bus's admittance, as that is what it can harm.
    """
    common, were = np.isin(summary.orders, then.orders), np.isin(then.orders, summary.orders)
    before = then.value[were]
    size = np.abs(before if summary.is_impedance[party] else summary.total_s[common])
    change = np.abs(summary.value[party, common] - before) / size
    return common, before, change, np.hypot(summary.sd[party, common], then.sd[were]) / size


def _is_back(then: Reference, summary: CircuitSummary, party: int, least: float) -> bool:
    common, _, change, _ = _compare(then, summary, party)
    power = summary.level_pct[common] ** 2
    return bool(power[change < least].sum() > (1 + MOST_OF_IT) / 2 * power.sum())


def _describe(
    then: Reference, summary: CircuitSummary, party: int, roster: Roster, least: float, time: float
) -> Alert | None:
    common, before, change, error = _compare(then, summary, party)
    power = summary.level_pct[common] ** 2
    changed = power * (change > np.maximum(least, SIGNIFICANT * error))
    if changed.sum() <= MOST_OF_IT * power[SIGNIFICANT * error < np.maximum(least, change)].sum():
        return None
    at = int(changed.argmax())
    sizes = np.abs([before[at], summary.value[party, common][at]])
    was, now = (sizes if summary.is_impedance[party] else 1 / sizes).tolist()
    name, order = roster.names[party], str(summary.orders[common][at])
    values = f"from {figure(was)} to {figure(now)} ohm"
    if abs(now - was) < least * was:
        turn = np.angle(summary.value[party, common][at] * before[at].conjugate(), deg=True)
        values += f", and its angle by {abs(turn):.0f} degrees"
    message = f"{roster.bus.called(name)}: its impedance at order {order} changed {values}"
    return Alert(time, roster.bus.name, name, IMPEDANCE_CHANGE, order, "raised", message, was, now, "ohm")


@dataclass
class ResonanceWatch:
    streak: int = 0  # windows at odds with the alert's state

    def review(
        self, summary: CircuitSummary, roster: Roster, limits: Thresholds, time: float, ledger: Ledger
    ) -> None:
        alert = ledger.find(RESONANCE, "")
        ease = HYSTERESIS if alert else 1.0
        ratio = summary.total_s * summary.inductive_ohm
        least_gain = 1 / (np.abs(ratio) + GAIN_MARGIN * summary.total_sd * np.abs(summary.inductive_ohm))
        found = (least_gain > ease * limits.resonance_gain) & summary.supply_measured
        found &= summary.level_pct > ease * limits.resonance_level_pct
        self.streak = 0 if found.any() == bool(alert) else self.streak + 1
        if self.streak < (TO_CLEAR if alert else TO_RAISE):
            return
        self.streak = 0
        if alert:
            ledger.clear(alert, time, "no longer seen")
            return
        at = int((found * least_gain).argmax())
        order, gain = int(summary.orders[at]), float(1 / np.abs(ratio[at]))
        near = order / np.sqrt(max(1 - ratio[at].real, LEAST_DETUNING))
        message = (
            f"{roster.bus.name} resonates near order {near:.1f}, which magnifies order {order} "
            f"({summary.level_pct[at]:.2g} % of the fundamental) {gain:.1f} times"
        )
        ledger.raise_(
            Alert(time, roster.bus.name, "", RESONANCE, str(order), "raised", message, None, gain, "times")
        )

"""Impedances that have changed for good, as when a transformer is switched out or a capacitor fails."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.results import Alert
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger, figure
from harmd.engine.profile import Profile

KIND = "impedance_change"
SIGNIFICANT = 3.0  # standard deviations
PROOF_S = 3 * 3600.0  # for so long after the pairs proved a change, more of them may show its size
MOST_OF_IT = 0.5  # of the distortion must lie in orders that changed


@dataclass
class Reference:
    """One party's impedance, or a customer's admittance, at some time. Arrays are [order]."""

    time: float
    orders: Ints
    value: Phasors
    sd: Reals

    @classmethod
    def of(cls, profile: Profile, party: int, time: float) -> Self:
        return cls(time, profile.orders, profile.value[party].copy(), profile.sd[party].copy())


@dataclass
class ImpedanceWatch:
    """For one party."""

    usual: Reference | None = None  # from the last window before any change was suspected
    former: Reference | None = None  # what a standing alert compares with
    proven_at: float = -np.inf

    def review(
        self, profile: Profile, party: int, roster: Roster, limits: Thresholds, time: float, ledger: Ledger
    ) -> None:
        name, least = roster.names[party], limits.impedance_pct / 100
        if profile.changed[party]:
            self.proven_at = time
        elif time > self.proven_at + PROOF_S:
            self.proven_at = -np.inf
        alert = ledger.find(KIND, name)
        if alert and self.former and _is_back(self.former, profile, party, least / 2):
            ledger.clear(alert, time, "it is back at its earlier value")
            self.proven_at, self.usual = -np.inf, None
        elif self.usual and self.proven_at > -np.inf:
            if found := _describe(self.usual, profile, party, roster, least, time):
                ledger.raise_(found)
                self.former, self.usual, self.proven_at = self.usual, None, -np.inf
        elif alert and time >= alert.time + limits.settle_s:
            ledger.clear(alert, time, "it is now taken as normal")
        if self.proven_at == -np.inf and not (self.usual and profile.doubted[party]):
            self.usual = Reference.of(profile, party, time)


def _compare(then: Reference, profile: Profile, party: int) -> tuple[Mask, Phasors, Reals, Reals]:
    """The orders that both have; and for those the earlier value, the change and its error, as fractions.

    A customer's change is measured against the whole bus's admittance, as that is what it can harm.
    """
    common, were = np.isin(profile.orders, then.orders), np.isin(then.orders, profile.orders)
    before = then.value[were]
    size = np.abs(before if profile.is_impedance[party] else profile.total_s[common])
    change = np.abs(profile.value[party, common] - before) / size
    return common, before, change, np.hypot(profile.sd[party, common], then.sd[were]) / size


def _is_back(then: Reference, profile: Profile, party: int, least: float) -> bool:
    common, _, change, _ = _compare(then, profile, party)
    power = profile.level_pct[common] ** 2
    return bool(power[change < least].sum() > (1 + MOST_OF_IT) / 2 * power.sum())


def _describe(
    then: Reference, profile: Profile, party: int, roster: Roster, least: float, time: float
) -> Alert | None:
    common, before, change, error = _compare(then, profile, party)
    power = profile.level_pct[common] ** 2
    changed = power * (change > np.maximum(least, SIGNIFICANT * error))
    if changed.sum() <= MOST_OF_IT * power[SIGNIFICANT * error < np.maximum(least, change)].sum():
        return None
    at = int(changed.argmax())
    sizes = np.abs([before[at], profile.value[party, common][at]])
    was, now = (sizes if profile.is_impedance[party] else 1 / sizes).tolist()
    name, order = roster.names[party], str(profile.orders[common][at])
    message = f"{name}: its impedance at order {order} changed from {figure(was)} to {figure(now)} ohm"
    return Alert(time, roster.bus.name, name, KIND, order, "raised", message, was, now, "ohm")

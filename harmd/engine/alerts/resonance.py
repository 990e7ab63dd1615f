"""Parallel resonance near an order that is present.

Capacitance C across a supply's inductance L multiplies the bus's impedance at order h by 1 / (1 - (h/r)^2),
where r is the resonant order. So that gain both shows a resonance and says where it lies.
"""

from dataclasses import dataclass

import numpy as np

from harmd.core.results import Alert
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.profile import Profile

KIND = "resonance"
TO_RAISE = 2  # windows in a row
TO_CLEAR = 12  # so that a bank which switches in and out raises one alert
HYSTERESIS = 0.8
SIGNIFICANT = 2.0  # standard deviations


@dataclass
class ResonanceWatch:
    streak: int = 0  # windows at odds with the alert's state

    def review(
        self, profile: Profile, roster: Roster, limits: Thresholds, time: float, ledger: Ledger
    ) -> None:
        alert = ledger.find(KIND, "")
        ease = HYSTERESIS if alert else 1.0
        ratio = profile.total_s * profile.inductive_ohm
        least_gain = 1 / (np.abs(ratio) + SIGNIFICANT * profile.total_sd * np.abs(profile.inductive_ohm))
        found = (least_gain > ease * limits.resonance_gain) & profile.supply_measured
        found &= profile.level_pct > ease * limits.resonance_level_pct
        self.streak = 0 if found.any() == bool(alert) else self.streak + 1
        if self.streak < (TO_CLEAR if alert else TO_RAISE):
            return
        self.streak = 0
        if alert:
            ledger.clear(alert, time, "no longer seen")
            return
        at = int((found * least_gain).argmax())
        order, gain = int(profile.orders[at]), float(1 / np.abs(ratio[at]))
        near = order / np.sqrt(max(1 - ratio[at].real, 0.1))
        message = (
            f"{roster.bus.name} resonates near order {near:.1f}, which magnifies order {order} "
            f"({profile.level_pct[at]:.2g} %) {gain:.1f} times"
        )
        ledger.raise_(
            Alert(time, roster.bus.name, "", KIND, str(order), "raised", message, None, gain, "times")
        )

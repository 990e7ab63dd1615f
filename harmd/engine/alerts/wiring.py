"""Keeps watch on the metering, and raises a `wiring` alert for a fault that persists."""

from dataclasses import dataclass, field

import numpy as np

from harmd.engine.alerts.ledger import Ledger
from harmd.engine.polarity import Polarity
from harmd.engine.results import Alert
from harmd.engine.roster import Roster
from harmd.engine.wiring import Picture, find_faults

KIND = "wiring"
TO_RAISE = 3  # minutes with readings, in a row
TO_CLEAR = 5
FIRST_MINUTES = 30  # after these the changes, which move slowly, are judged less often
ROUTINE_MINUTES = 5


@dataclass
class WiringWatch:
    polarity: Polarity
    minutes: int = 0
    streaks: dict[str, int] = field(default_factory=dict)  # by party: minutes at odds with its alert's state

    def review(
        self, picture: Picture, simultaneous: bool, roster: Roster, time: float, ledger: Ledger
    ) -> None:
        """Judge one minute. A fault that is there from the start is raised at once."""
        raised = standing_faults(ledger)
        faults = find_faults(picture, roster, simultaneous)
        # Unmetered load of the same kind as a feeder's looks like a wrong ratio, until the load changes.
        faults = {k: f for k, f in faults.items() if f.ratio is None or self.polarity.supports(k, roster)}
        if raised:
            self.polarity.forget_if_mended(roster)
        due = self.minutes < FIRST_MINUTES or self.streaks or self.minutes % ROUTINE_MINUTES == 0
        if not faults and ((simultaneous and due) or raised):
            faults = self.polarity.faults(roster, np.array([name in raised for name in roster.names[:-1]]))
        messages = {found.party: found.message for found in faults.values()}
        self.minutes += 1
        heard = {roster.names[meter] for meter in picture.meters.tolist()}
        for party in sorted(messages.keys() | raised.keys() | self.streaks.keys()):
            if party in roster.names and party not in heard:
                continue
            streak = self.streaks.pop(party, 0) + 1
            if (party in messages) == (party in raised):
                continue
            if streak < (TO_CLEAR if party in raised else min(TO_RAISE, self.minutes)):
                self.streaks[party] = streak
            elif party in messages:
                ledger.raise_(Alert(time, roster.bus.name, party, KIND, "", "raised", messages[party]))
            else:
                ledger.clear(raised[party], time, "no longer seen")


def standing_faults(ledger: Ledger) -> dict[str, Alert]:
    """By party."""
    return {alert.party: alert for alert in ledger.standing if alert.kind == KIND}

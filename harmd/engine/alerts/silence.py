"""Meters that have stopped giving readings."""

from dataclasses import dataclass

from harmd.core.results import Alert
from harmd.core.roster import Roster
from harmd.engine.alerts.ledger import Ledger

KIND = "silent_meter"
TO_CLEAR = 3  # spells with readings, in a row


@dataclass
class Silence:
    """By meter. Only time in which the bus moves on counts, so a gap in them all blames none."""

    quiet_s: list[float]
    heard: list[int]  # spells in a row

    def review(
        self, heard: list[bool], spell_s: float, limit_s: float, roster: Roster, time: float, ledger: Ledger
    ) -> None:
        """Take the meters that were `heard` in a minute, or in a slot if that is longer."""
        if not any(heard):
            return
        for at, is_heard in enumerate(heard):
            self.quiet_s[at] = 0.0 if is_heard else self.quiet_s[at] + spell_s
            self.heard[at] = self.heard[at] + 1 if is_heard else 0
        if all(heard) and not ledger.standing:
            return
        if whole_bus := ledger.find(KIND, ""):
            ledger.clear(whole_bus, time, "readings have resumed")
        for at, (party, meter) in enumerate(zip(roster.names, roster.meters, strict=False)):
            alert = ledger.find(KIND, party)
            if alert and self.heard[at] >= TO_CLEAR:
                ledger.clear(alert, time, "readings have resumed")
            elif not alert and self.quiet_s[at] >= max(limit_s, 2 * spell_s):
                message = (
                    f'{party}: meter "{meter}" has given no new reading for {self.quiet_s[at] / 60:.0f} min'
                )
                ledger.raise_(Alert(time, roster.bus.name, party, KIND, "", "raised", message))


def raise_for_bus(quiet_s: float, roster: Roster, time: float, ledger: Ledger) -> None:
    if not ledger.find(KIND, ""):
        message = f"no meter on {roster.bus.name} has given a reading for {quiet_s / 60:.0f} min"
        ledger.raise_(Alert(time, roster.bus.name, "", KIND, "", "raised", message))

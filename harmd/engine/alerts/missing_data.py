"""Alerts on missing data: a meter that has fallen silent, and a supply that no step has measured for long."""

from dataclasses import dataclass

from harmd.core.arrays import Mask
from harmd.core.results import Alert
from harmd.core.roster import Roster
from harmd.engine.alerts.clocks import CLOCK
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.impedance.circuit import Model

SILENT_METER = "silent_meter"
TO_CLEAR = 3  # spells with readings, in a row. A judgement: a link that comes and goes raises one alert

STALE_ESTIMATE = "stale_estimate"


@dataclass
class SilenceWatch:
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
        if whole_bus := ledger.find(SILENT_METER, ""):
            ledger.clear(whole_bus, time, "readings have resumed")
        for at, (party, meter) in enumerate(zip(roster.names, roster.meters, strict=False)):
            alert = ledger.find(SILENT_METER, party)
            if alert and self.heard[at] >= TO_CLEAR:
                ledger.clear(alert, time, "readings have resumed")
            elif ledger.find(CLOCK, party):  # its readings are left out, and that alert says why
                self.quiet_s[at] = 0.0
            elif not alert and self.quiet_s[at] >= max(limit_s, 2 * spell_s):
                message = (
                    f'{party}: meter "{meter}" has given no new reading for {self.quiet_s[at] / 60:.0f} min'
                )
                ledger.raise_(Alert(time, roster.bus.name, party, SILENT_METER, "", "raised", message))


def raise_for_bus(quiet_s: float, roster: Roster, time: float, ledger: Ledger) -> None:
    if not ledger.find(SILENT_METER, ""):
        message = f"no meter on {roster.bus.name} has given a reading for {quiet_s / 60:.0f} min"
        ledger.raise_(Alert(time, roster.bus.name, "", SILENT_METER, "", "raised", message))


def review_staleness(
    model: Model, closed: Mask, since: float, limit_s: float, time: float, ledger: Ledger
) -> None:
    """`since` is when the bus was first watched. A feed that is not `closed` needs no estimate."""
    for party, known, in_use in zip(model.roster.names, model.parties, closed.tolist(), strict=True):
        if not known.is_utility:
            continue
        steps = known.pairs.time[known.pairs.is_step].tolist() if known.pairs else []
        age_s = time - max(steps, default=since)
        alert = ledger.find(STALE_ESTIMATE, party)
        if alert and not in_use:
            ledger.clear(alert, time, "it is switched out")
        elif alert and steps and age_s < limit_s:
            ledger.clear(alert, time, "a load step has measured it again")
        elif not alert and in_use and age_s >= limit_s:
            message = (
                f"{model.roster.bus.called(party)}: no load step has measured its impedance for "
                f"{age_s / 3600:.3g} h, so a change could go unseen; switching a large load or a bank "
                "would measure it"
            )
            ledger.raise_(Alert(time, model.roster.bus.name, party, STALE_ESTIMATE, "", "raised", message))

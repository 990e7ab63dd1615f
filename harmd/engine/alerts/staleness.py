"""Supply impedances that nothing has measured for a long time."""

from harmd.core.arrays import Mask
from harmd.core.results import Alert
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.model import Model

KIND = "stale_estimate"


def review(model: Model, closed: Mask, since: float, limit_s: float, time: float, ledger: Ledger) -> None:
    """`since` is when the bus was first watched. A feed that is not `closed` needs no estimate."""
    for party, known, in_use in zip(model.roster.names, model.parties, closed.tolist(), strict=True):
        if not known.is_utility:
            continue
        steps = known.evidence.time[known.evidence.is_step].tolist() if known.evidence else []
        age_s = time - max(steps, default=since)
        alert = ledger.find(KIND, party)
        if alert and not in_use:
            ledger.clear(alert, time, "it is switched out")
        elif alert and steps and age_s < limit_s:
            ledger.clear(alert, time, "a load step has measured it again")
        elif not alert and in_use and age_s >= limit_s:
            message = (
                f"{party}: no load step has measured its impedance for {age_s / 3600:.3g} h, so a change "
                "could go unseen; switching a large load or a bank would measure it"
            )
            ledger.raise_(Alert(time, model.roster.bus.name, party, KIND, "", "raised", message))

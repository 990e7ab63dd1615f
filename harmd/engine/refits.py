"""Decides when a party is estimated again, which is the engine's costliest work.

The routine turn comes a minute before a window ends, so that the window itself closes quickly.
"""

from harmd.core.results import MINUTE_S, WINDOW_S
from harmd.engine.estimate import SETTLED_FITS, SETTLED_PAIRS
from harmd.engine.knowledge import Knowledge

CUSTOMER_S = 3 * WINDOW_S  # a settled customer's admittance is a small part of the bus's, and moves slowly
SLIGHT = 0.03  # of the largest load on the bus: about what the meters' errors leave to the remainder


def is_due(known: Knowledge, end: float, slot_s: float) -> bool:
    """Whether to estimate this party at the `end` of a minute."""
    if not known.estimates or known.estimates[0].unknowns.shape[1] != 1 + bool(known.bank.times):
        return True
    if known.is_utility and known.has_new_pair and (known.steps < SETTLED_PAIRS or known.is_doubted):
        return True
    if (end + (MINUTE_S if slot_s <= MINUTE_S else 0)) % WINDOW_S:
        return False
    if known.is_utility or known.is_doubted or known.estimates[0].age < SETTLED_FITS:
        return True
    return end >= known.fitted_at + CUSTOMER_S or any(at > known.fitted_at for at in known.bank.times[-1:])


def can_wait(known: Knowledge, end: float, load: float) -> bool:
    """Whether a party that is due has only its prior, and a `load` that is too small a part to matter."""
    if known.is_utility or known.evidence or known.bank.times or not known.estimates:
        return False
    return load < SLIGHT and end < known.fitted_at + CUSTOMER_S and known.estimates[0].unknowns.shape[1] == 1

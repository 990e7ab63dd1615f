"""Says why a window's shares are missing or doubtful, and what can still be concluded."""

from collections.abc import Sequence

from harmd.core.roster import Roster
from harmd.engine.state import BusState

ALL_FLAGGED = "every reading was flagged as a dip, swell or interruption; if that lasts, check nominal_kv"
ONE_PHASE = '; for L1 alone, describe the bus as wiring = "1-phase", with nominal_kv from line to neutral'
NO_SHARES = (
    "so the harmonic levels can be told, but not whose they are: shares need V and I on every phase, with "
    "angles or P and Q, and with the fundamental, in which load steps are found"
)


def window_note(state: BusState, roster: Roster, covered_pct: Sequence[float], flagged_s: float) -> str:
    """`covered_pct` is per meter."""
    if fault := next((minute.fault for minute in reversed(state.minutes) if minute.fault), ""):
        return f"no shares while the metering has a fault: {fault}"
    if flagged_s and not any(covered_pct) and not any(state.gaps):
        return ALL_FLAGGED
    notes = [
        f'meter "{meter}" {gap or "gave no readings"}'
        + (f', so its party is counted within "{roster.names[-1]}"' if any(covered_pct) else "")
        for meter, gap, pct in zip(roster.meters, state.gaps, covered_pct, strict=True)
        if not pct
    ]
    if not any(covered_pct):
        way_out = ONE_PHASE if set(state.gaps) == {"gives only L1"} else ""
        return f"{'; '.join(notes)}, {NO_SHARES}{way_out}"
    notes += [
        f'meter "{meter}" seems to export, and until its load changes that may be a reversed CT'
        for meter, unproven in zip(roster.meters, state.watch.polarity.unproven, strict=True)
        if unproven
    ]
    if not len(state.orders.tracked):
        notes.append("no order is large enough to attribute")
    return "; ".join(notes)

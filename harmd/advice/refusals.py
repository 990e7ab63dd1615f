"""Changes that cannot be made to this bus."""

from collections.abc import Sequence

from harmd.advice.changes import ActiveFilter, Add, Bank, Change, FaultLevel, Remove
from harmd.advice.equivalents import Equivalents
from harmd.advice.network import in_service
from harmd.errors import InputError
from harmd.spelling import did_you_mean

LARGEST_BANK = 0.25  # of the fault level: beyond it the resonance lies below the 2nd order
LARGEST_REMOVED_PCT = 95.0  # what an active filter leaves is divided by what it passes, errors and all


def refuse_impossible(measured: Equivalents, changes: Sequence[Change]) -> None:
    for change in changes:
        equipment = change.equipment if isinstance(change, Add | Remove) else None
        party = getattr(change, "party", getattr(equipment, "party", None))
        if party is not None and party not in measured.parties:
            choices = ", ".join(f'"{name}"' for name in measured.parties)
            hint = did_you_mean(party, measured.parties) or f" Use one of: {choices}."
            raise InputError(f'bus "{measured.bus.name}" has no party "{party}".{hint}')
        if isinstance(equipment, ActiveFilter):
            _check_active(measured, change, equipment)
        if isinstance(equipment, Bank) and equipment.earthed and measured.bus.wiring == "3-wire":
            raise InputError(
                f"{change}: a 3-wire bus shows nothing of the zero sequence, which an earthed bank would "
                "carry. Leave out earthed=yes."
            )
    for change in changes:
        is_bank = isinstance(change, Remove) and isinstance(change.equipment, Bank)
        if is_bank and not windows_in_service(measured, changes, change):
            raise InputError(
                f"{change}: that party's measured admittance shows no such equipment in any window. "
                "Check its owner, size and tuning, or choose a period in which it was switched in."
            )
    _check_size(measured, changes)


def windows_in_service(measured: Equivalents, changes: Sequence[Change], removal: Change) -> int:
    return sum(any(one is removal for one in in_service(measured, w, changes)) for w in measured.windows)


def _check_active(measured: Equivalents, change: Change, active: ActiveFilter) -> None:
    if measured.windows[0].is_utility[measured.parties.index(active.party)]:
        raise InputError(f"{change}: it must sense a customer's current. Name a customer as its party.")
    if isinstance(change, Remove) and (active.rating_a or active.cancel_pct > LARGEST_REMOVED_PCT):
        raise InputError(
            f"{change}: the meter sees only what the filter leaves. Give the cancel_pct that it achieves, "
            f"up to {LARGEST_REMOVED_PCT:g}, and no rating_a."
        )


def _check_size(measured: Equivalents, changes: Sequence[Change]) -> None:
    added = (change.equipment for change in changes if isinstance(change, Add))
    if kvar := sum(bank.kvar for bank in added if isinstance(bank, Bank)):
        mva = next((c.mva for c in changes if isinstance(c, FaultLevel)), measured.fault_level_mva)
        if kvar > 1e3 * LARGEST_BANK * mva:
            raise InputError(
                f"{kvar:,g} kvar on a fault level of {mva:,.3g} MVA would raise the voltage by a third or "
                "more. Check that the size is in kvar."
            )

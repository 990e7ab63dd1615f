"""One sentence on what a bus's shares rest on, and on what one better meter would add."""

from collections.abc import Callable, Iterable

from harmd.core.results import ShareBasis
from harmd.core.site import UNMETERED, Bus

MOST_NAMED = 3  # parties on one basis; the rest are counted

_MEANS: dict[ShareBasis, str] = {
    "angles": "each harmonic's magnitudes and angles",
    "powers": "each harmonic's P and Q",
    "magnitudes": "magnitudes alone",
}
_ANALYSER = "an analyser with angles on the incomer would"


def basis_sentence(
    bus: Bus, bases: Iterable[tuple[str, ShareBasis]], label: Callable[[str], str] = str
) -> str:
    """From each party with each basis that it had. Empty if none is known. `label` may hide a party."""
    found: set[tuple[str, ShareBasis]] = {(party, basis) for party, basis in bases if basis}
    if not found:
        return ""
    better = better_meter(bus, found)
    return f"The shares rest on {rest_on(bus, found, label)}{f'; {better}' if better else ''}."


def rest_on(bus: Bus, found: set[tuple[str, ShareBasis]], label: Callable[[str], str]) -> str:
    kinds = [basis for basis in _MEANS if any(basis == own for _, own in found)]
    current = "each feeder's current" if len(bus.parties) > 1 else "the one metered current"
    if kinds == ["angles"]:
        return _MEANS["angles"]
    if kinds == ["powers"]:
        return f"{_MEANS['powers']}, with which impedances take more load steps to learn than with angles"
    if kinds == ["magnitudes"]:
        how = f"they come from how the voltage follows {current}, so their intervals are wider"
        return f"{_MEANS['magnitudes']}: {how}"
    ranks = {party.name: rank for rank, party in enumerate(bus.parties)}
    ranked = sorted(found, key=lambda each: (ranks.get(each[0], len(ranks)), each))
    named = list(dict.fromkeys((bus.called(label(party)), basis) for party, basis in ranked))
    parts = [f"{_MEANS[basis]} for {_parties(named, basis)}" for basis in kinds]
    how = ", where they come from how the voltage follows the current and have wider intervals"
    return ", and on ".join(parts) + how * ("magnitudes" in kinds)


def _parties(named: list[tuple[str, ShareBasis]], basis: ShareBasis) -> str:
    others = {party for party, own in named if own != basis}
    parties = [party for party, own in named if own == basis]
    parties = [party for party in parties if party != UNMETERED] or ["what is unmetered"]
    *first, last = [party + " (in part)" * (party in others) for party in parties]
    if len(first) > MOST_NAMED:
        first, last = first[:MOST_NAMED], f"{len(parties) - MOST_NAMED} more"
    return f"{', '.join(first)} and {last}" if first else last


def _with_angles(found: set[tuple[str, ShareBasis]]) -> str:
    if any(basis == "angles" for _, basis in found):
        return ""  # the others take the voltage's angle from that one
    return "one analyser with angles would give all of them the voltage's angle, and narrow the intervals"


def better_meter(bus: Bus, found: set[tuple[str, ShareBasis]]) -> str:
    incomers = {party.name for party in bus.parties if party.role == "utility"}
    from_magnitudes = {party for party, basis in found if basis == "magnitudes"}
    if bus.upstream:
        impedance = " measure the supply's impedance and" * (bus.upstream in from_magnitudes)
        return f"{_ANALYSER}{impedance} tell the utility's share from that of the unmetered neighbours"
    if incomers & from_magnitudes:
        return f"{_ANALYSER} measure the supply's impedance and the utility's share"
    if len(incomers) == len(bus.parties):
        return "a meter on a feeder would tell that customer's share from the others'"
    if from_magnitudes:
        return "an analyser with angles on a feeder would measure its impedance and narrow its interval"
    if any(basis == "powers" for _, basis in found):
        return _with_angles(found)
    return ""

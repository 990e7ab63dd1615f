"""What a reader must know before relying on a prediction, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from harmd.advice.changes import ActiveFilter, Add, CapacitorBank, Change, FaultLevel, Remove
from harmd.advice.circuit import wanted_a, windows_in_service
from harmd.advice.equivalents import ZERO, Equivalents
from harmd.advice.prediction import Prediction, Scan
from harmd.quality.limits.percentiles import WEEK_WINDOWS

NOTABLE_RISE_PCT = 0.5
HIGHEST_VOLTAGE_PCT = 110.0  # of nominal, as in EN 50160
NOTABLE_PART = 0.1  # of the square of the THD
NEAR_ORDERS = 0.5  # a bank's tolerance of 10 % moves a resonance near the 11th by this much
NAMEPLATE_RATIO = 1.5  # between the configured and measured fault levels, beyond which one is in doubt

COUPLING = (
    "A rectifier answers a voltage at one order with current at others. The prediction keeps that current "
    "as it was measured, and only the intervals allow for its change. For a single order, and near a "
    "resonance, go by the intervals."
)


def cautions(
    measured: Equivalents, changes: Sequence[Change], prediction: Prediction, scans: Sequence[Scan]
) -> list[str]:
    return [
        *(_resonances(measured, scans) if changes else ()),
        *_fundamental(prediction),
        *_equipment(measured, changes),
        *([COUPLING] if changes else []),
        *_evidence(measured, prediction),
    ]


def _resonances(measured: Equivalents, scans: Sequence[Scan]) -> Iterator[str]:
    for scan in scans:
        known = [old.order.value for old in scan.before.resonances]
        for (order, low, high), _ in scan.after.resonances:
            if any(abs(order - old) < NEAR_ORDERS / 5 for old in known):
                continue
            kind = "zero-sequence resonance" if scan.sequence == ZERO else "resonance"
            text = f"The change puts a {kind} at order {order:.1f} ({low:.1f} to {high:.1f})."
            if abs(order - round(order)) < NEAR_ORDERS and round(order) not in measured.voltage_orders:
                text += f" The meters do not give order {round(order)}, so its rise is not in the prediction."
            yield text + " A few percent more or less capacitance would move it: try the tolerances too."


def _fundamental(prediction: Prediction) -> Iterator[str]:
    if abs(rise := prediction.rise_pct) >= NOTABLE_RISE_PCT:
        highest = prediction.highest_voltage_pct
        excess = f" That is above {HIGHEST_VOLTAGE_PCT:g} %." if highest > HIGHEST_VOLTAGE_PCT else ""
        yield (
            f"The fundamental voltage {'rises' if rise > 0 else 'falls'} by {abs(rise):.1f} % unless a tap "
            f"changer acts, and its highest value becomes {highest:.1f} % of nominal.{excess}"
        )


def _equipment(measured: Equivalents, changes: Sequence[Change]) -> Iterator[str]:
    count, rated = len(measured.windows), measured.bus.fault_level_mva
    for change in changes:
        match change:
            case Remove(equipment=CapacitorBank()) if (
                seen := windows_in_service(measured, changes, change)
            ) < count:
                yield f"{change}: it shows in {seen:,} of {count:,} windows. The others are left as measured."
            case Remove(equipment=ActiveFilter()):
                yield f"{change}: the meters cannot confirm that it is there, or how much it cancels."
            case Add(equipment=ActiveFilter() as active) if active.rating_a:
                wanted = [wanted_a(active, w, measured.parties.index(active.party)) for w in measured.windows]
                if short := sum(amperes > active.rating_a for amperes in wanted):
                    yield (
                        f"The active filter is at its rating in {short:,} of {count:,} windows, and cancels "
                        f"less there. It would need {max(wanted):.3g} A."
                    )
            case FaultLevel() if rated and _far_apart(rated, measured.fault_level_mva):
                yield f"The change starts from the measured fault level, not the configured {rated:g} MVA."
    added = [c.equipment for c in changes if isinstance(c, Add)]
    if measured.bus.wiring == "4-wire" and any(
        isinstance(one, CapacitorBank) and not one.earthed for one in added
    ):
        yield "Unearthed equipment leaves the zero sequence alone. Add earthed=yes for a star on the neutral."


def _far_apart(one_mva: float, other_mva: float) -> bool:
    return max(one_mva, other_mva) > NAMEPLATE_RATIO * min(one_mva, other_mva)


def _evidence(measured: Equivalents, prediction: Prediction) -> Iterator[str]:
    after, assumed, whole = prediction.after, np.zeros(len(measured.orders)), 1e-300
    for at, window in enumerate(measured.windows):
        squares = after.gain[at, 0] * after.measured_pct[at].mean(axis=0)
        supplies = [window.points[party] for party in np.flatnonzero(window.is_utility)]
        for sequence, weight in enumerate((1 - window.zero_sequence_part, window.zero_sequence_part)):
            sure = np.concatenate([one[sequence].orders[one[sequence].measured] for one in supplies])
            assumed += squares * weight * ~np.isin(window.orders, sure)
        whole += squares.sum()
    if assumed.sum() > NOTABLE_PART * whole:
        yield (
            f"{100 * assumed.sum() / whole:.0f} % of the squared THD lies where the supply's impedance is "
            f"assumed or extrapolated, most of it at order {measured.orders[assumed.argmax()]}. "
            "Go by the intervals."
        )
    if left := measured.tried - len(measured.windows):
        yield f"{left:,} of {measured.tried:,} windows lack shares or a meter's spectrum, and are left out."
    if measured.tried < measured.stored:
        yield f"A sample of {measured.tried:,} windows represents the period's {measured.stored:,}."
    if measured.stored < WEEK_WINDOWS:
        yield "The standards judge a whole week. This period is shorter, so its verdicts are only a guide."

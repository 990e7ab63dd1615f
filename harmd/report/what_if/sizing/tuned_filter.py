"""`--size-filter`."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from harmd.advice.changes import Add, Change, TunedFilter
from harmd.advice.equivalents import Equivalents
from harmd.advice.sizing import duties
from harmd.advice.sizing.demand import Demand, demand_of
from harmd.advice.sizing.tuned import TUNING, X_OVER_R, Branch, size_branch
from harmd.engine.site import Section
from harmd.errors import InputError
from harmd.report.what_if.sizing.sheet import Sheet, rounded, warn_if_assumed

LOWEST_DEFAULT_ORDER = 5  # Grady: every transformer on the network would feed a filter near the 3rd
NEAR_ORDER = 0.2  # a resonance this close to a whole order is within the error of the supply's impedance
LEAST_KVAR = 0.01
DUTIES = ("rms voltage", "peak voltage", "rms current", "reactive power")


class FilterRequest(Section):
    party: str | None = None  # whose reactive power it is to supply, unless `kvar` is given
    kvar: float | None = Field(default=None, ge=LEAST_KVAR, le=1e7)
    power_factor: float = Field(default=1, ge=0.5, le=1)
    harmonic: int | None = Field(default=None, ge=2, le=50)
    order: float | None = Field(default=None, ge=1.5, le=50)  # at which it is tuned
    quality: float | None = Field(default=None, ge=1, le=500)
    earthed: bool = False
    capacitor_kv: float | None = Field(default=None, ge=0.01, le=2000)  # rated, stated as nominal_kv is


def filter_sheet(equivalents: Equivalents, asked: FilterRequest, changes: Sequence[Change]) -> Sheet:
    """Its duties are those on the bus after the `changes`."""
    bus = equivalents.bus
    seen = duties.seen_from_bus(equivalents, changes)
    harmonic, tuned = _orders(seen, asked)
    demand = None if asked.party is None else demand_of(equivalents, asked.party)
    kvar = asked.kvar or _needed_kvar(demand, asked.power_factor, bus.phase_voltage_v)
    quality = asked.quality or min(X_OVER_R * tuned, 500)
    earthed = asked.earthed or bus.phases == 1
    branch = size_branch(kvar, tuned, bus.phase_voltage_v, bus.frequency_hz, bus.phases, quality / tuned)
    sheet = Sheet("filter", f"Single-tuned filter for order {harmonic}", asked.party or "")
    sheet.change = Add(equipment=TunedFilter(kvar=kvar, order=tuned, quality=quality, earthed=earthed))
    sheet.add("filter", "output at nominal voltage", kvar, "kvar")
    sheet.add("filter", "tuned order", tuned)
    sheet.add("filter", "capacitance", 1e6 * branch.capacitance_f, "uF")
    sheet.add("filter", "inductance", 1e3 * branch.inductance_h, "mH")
    sheet.add("filter", "resistance", branch.r_ohm, "ohm")
    sheet.notes.append(
        f"Values are for each phase of an {'earthed' if earthed else 'unearthed'} star, and powers for all "
        f"phases. Duties are the highest of {len(equivalents.windows)} ten-minute windows, at the measured "
        "orders, with the crests of all orders taken to coincide."
    )
    _duties(sheet, equivalents, seen, branch, earthed, asked.capacitor_kv)
    for party, amperes in zip(
        equivalents.parties, duties.driven_a(seen, branch, earthed=earthed), strict=True
    ):
        sheet.add("harmonic current driven by one party alone", party, amperes, "A")
    allowed_a = duties.background_a(seen, branch, harmonic, bus.phase_voltage_v)
    background = f"{duties.ALLOWED_BACKGROUND_PCT:g} % of order {harmonic} from the supply, alone"
    sheet.add("if the background grew", background, allowed_a, "A")
    _resonance(sheet, equivalents, changes, branch, harmonic)
    if demand is not None:
        _leading(sheet, demand, kvar, bus.phase_voltage_v)
    warn_if_assumed(sheet, equivalents)
    return sheet


def _orders(seen: duties.Seen, asked: FilterRequest) -> tuple[int, float]:
    orders = seen.orders[1:]
    if asked.harmonic:
        harmonic = asked.harmonic
    elif asked.order:
        harmonic = int(min(orders[orders >= asked.order - 0.5], default=math.ceil(asked.order)))
    else:
        levels = (seen.voltage_v[..., 1:] ** 2).sum(axis=(0, 1, 2))
        harmonic = int(orders[np.argmax(levels * (orders >= LOWEST_DEFAULT_ORDER))])
    if harmonic not in orders:
        raise InputError(f"order {harmonic} was not measured. Use one of: {', '.join(map(str, orders))}.")
    return harmonic, asked.order or round(TUNING * harmonic, 2)


def _needed_kvar(demand: Demand | None, power_factor: float, nominal_v: float) -> float:
    if demand is None:
        raise InputError("give its size as kvar=VALUE, or party=NAME to supply that party's reactive power.")
    loaded = demand.loaded
    kva = (loaded.power_va * (nominal_v / loaded.phase_v) ** 2).sum(axis=1).mean() / 1e3
    kvar = kva.imag - abs(kva.real) * math.tan(math.acos(power_factor))
    if kvar < LEAST_KVAR:
        raise InputError(
            f"the party draws {rounded(kva.real)} kW and {rounded(kva.imag)} kvar, so it needs no capacitor "
            f"for a power factor of {power_factor:g}. Give kvar=VALUE, or try --size-active-filter."
        )
    return float(rounded(kvar, 3))


def _duties(
    sheet: Sheet, equivalents: Equivalents, seen: duties.Seen, branch: Branch, earthed: bool, kv: float | None
) -> None:
    bus = equivalents.bus
    nominal = duties.loading(seen, branch, earthed=earthed)
    spread = [
        nominal,
        *(duties.loading(seen, one, earthed=earthed) for one in duties.within_tolerance(branch)),
    ]
    volts_per_kv, least_v = bus.phase_voltage_v / bus.nominal_kv, max(one.least_rating_v for one in spread)
    rated_v = kv * volts_per_kv if kv else least_v
    sheet.add("capacitor", "rated voltage", rated_v / volts_per_kv, "kV")
    sheet.add("capacitor", "rated power", bus.phases * rated_v**2 / branch.capacitor_ohm / 1e3, "kvar")
    sheet.add("capacitor", "rated current", rated_v / branch.capacitor_ohm, "A")
    for case, loadings in (("as sized", [nominal]), ("at the worst tolerance", spread)):
        worst = np.max([one.duty(rated_v, equivalents.typical) for one in loadings], axis=0)
        for name, percent, limit in zip(DUTIES, worst, duties.LIMITS, strict=True):
            sheet.add(f"capacitor {case}", name, percent, "%", limit)
        amperes = np.max([one.current_a.max(axis=(0, 1)) for one in loadings], axis=0)
        harmonic_a = max(np.linalg.norm(one.current_a[..., 1:], axis=-1).max() for one in loadings)
        sheet.add(f"reactor {case}", "rms current", max(one.rms_a for one in loadings), "A")
        sheet.add(f"reactor {case}", "fundamental current", amperes[0], "A")
        sheet.add(f"reactor {case}", "harmonic current", harmonic_a, "A")
        sheet.add(f"reactor {case}", "losses", max(one.loss_w for one in loadings) / 1e3, "kW")
    if any(figure.verdict == "fail" for figure in sheet.figures):
        sheet.warnings.append(
            f"The capacitor is overloaded. Rate it at {rounded(least_v / volts_per_kv)} kV, or enlarge it."
        )
    (least_c, most_c), (_, most_l) = duties.CAPACITANCE_PCT, duties.INDUCTANCE_PCT
    sheet.notes.append(
        "The capacitor's limits are UNCHECKED: they are those commonly quoted from IEEE 18. The tolerances, "
        f"{least_c:+g} to {most_c:+g} % of capacitance and {most_l:g} % of inductance, are assumed."
    )
    if not kv:
        sheet.notes.append(
            "The rated voltage is the least that keeps every duty within 100 %, so they all pass. "
            "Give capacitor_kv to judge a real capacitor."
        )


def _resonance(
    sheet: Sheet, equivalents: Equivalents, changes: Sequence[Change], branch: Branch, harmonic: int
) -> None:
    highest, *_, lowest = duties.within_tolerance(branch)
    order, factor = duties.parallel_resonance(equivalents, changes, branch)
    low, high = (duties.parallel_resonance(equivalents, changes, one)[0] for one in (lowest, highest))
    sheet.add("tuning within tolerance", "lowest order", lowest.tuned_order)
    sheet.add("tuning within tolerance", "highest order", highest.tuned_order)
    sheet.add("new parallel resonance", "order", order)
    sheet.add("new parallel resonance", "rise in impedance", factor, "times")
    sheet.add("new parallel resonance", "lowest order within tolerance", low)
    sheet.add("new parallel resonance", "highest order within tolerance", high)
    for near in range(math.ceil(low - NEAR_ORDER), math.floor(high + NEAR_ORDER) + 1):
        if near > 1:
            unseen = (
                ""
                if near in equivalents.voltage_orders
                else " It was not measured, so the duties leave it out."
            )
            sheet.warnings.append(f"The parallel resonance can fall on or beside order {near}.{unseen}")
    if highest.tuned_order >= harmonic:
        sheet.warnings.append(f"Within tolerance the tuning reaches order {harmonic}. Tune it lower.")
    if harmonic < LOWEST_DEFAULT_ORDER:
        sheet.warnings.append("Transformers all over the network feed a filter tuned this low.")
    if branch.tuned_order > LOWEST_DEFAULT_ORDER:
        sheet.warnings.append(
            "It magnifies the orders below its tuning. Filter those first, from the 5th up."
        )


def _leading(sheet: Sheet, demand: Demand, kvar: float, nominal_v: float) -> None:
    supplied = kvar * ((demand.phase_v / nominal_v) ** 2).mean(axis=1)
    excess = supplied - demand.power_va.imag.sum(axis=1) / 1e3
    sheet.add("party", "most reactive power that it would export", max(excess.max(), 0), "kvar")

"""Sizes a single-tuned filter: a capacitor and a reactor in series on each phase, in star.

Source: Grady, "Understanding Power System Harmonics" (2012), section 6.3. A filter draws from every source,
so its duties are found by connecting it to the Thevenin equivalent of the whole bus: the measured voltage,
behind all the parties' admittances in parallel. Each window is solved, and the worst is kept.

Valid for a balanced filter whose reactor is linear, and as far as the equivalents are: the sources are taken
not to change when the filter cleans the voltage. The resistance is taken as the same at every order, so
harmonic losses are on the low side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pydantic import Field

from harmd.advice.changes import Add, Change, FaultLevel, TunedFilter
from harmd.advice.circuit import ChangedCircuit, Draws, changed_circuit
from harmd.advice.equivalents import POSITIVE, Equivalents, WindowEquivalents
from harmd.advice.prediction import predict
from harmd.advice.sizing.demand import Demand, demand_of
from harmd.advice.sizing.sheet import SizingSheet, rounded, warn_if_assumed
from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.site import Section
from harmd.quality.equipment import Duty, duties

TUNING = 0.94  # of the order: Grady's 4.7 for the 5th. An ageing capacitor moves the notch upwards.
X_OVER_R = 50.0  # the reactor's, at the fundamental, as Grady assumes

# Continuous limits as IEEE 18 is commonly quoted. They were not checked against the standard.
LIMITS = Duty(voltage_pct=110, peak_pct=120, current_pct=135, kvar_pct=135)
# Typical of what makers allow, with a capacitor's loss over its life; not from a standard.
CAPACITANCE_PCT, INDUCTANCE_PCT = (-5.0, 10.0), (-3.0, 3.0)
TOLERANCE_STEPS = 9  # the worst tuning may lie between the extremes
ALLOWED_BACKGROUND_PCT = 3.0  # of one order: what Grady advises a filter's design to allow for

LOWEST_DEFAULT_ORDER = 5  # Grady: every transformer on the network would feed a filter near the 3rd
NEAR_ORDER = 0.2  # a resonance this close to a whole order is within the error of the supply's impedance
LEAST_KVAR = 0.01
DUTIES = ("rms voltage", "peak voltage", "rms current", "reactive power")


@dataclass(frozen=True)
class FilterBranch:
    """One phase. Reactances are at the fundamental."""

    capacitor_ohm: float
    reactor_ohm: float
    r_ohm: float
    frequency_hz: float

    @property
    def capacitance_f(self) -> float:
        return 1 / (math.tau * self.frequency_hz * self.capacitor_ohm)

    @property
    def inductance_h(self) -> float:
        return self.reactor_ohm / (math.tau * self.frequency_hz)

    @property
    def tuned_order(self) -> float:
        return math.sqrt(self.capacitor_ohm / self.reactor_ohm)

    @property
    def quality(self) -> float:
        """X/R at the tuned order."""
        return self.tuned_order * self.reactor_ohm / self.r_ohm

    def impedance_ohm(self, orders: Array) -> Phasors:
        return np.asarray(self.r_ohm + 1j * (self.reactor_ohm * orders - self.capacitor_ohm / orders))

    def off_by(self, capacitance_pct: float, inductance_pct: float) -> Self:
        return replace(
            self,
            capacitor_ohm=self.capacitor_ohm / (1 + capacitance_pct / 100),
            reactor_ohm=self.reactor_ohm * (1 + inductance_pct / 100),
        )


def size_branch(
    kvar: float,
    tuned_order: float,
    phase_v: float,
    frequency_hz: float,
    phases: int = 3,
    x_over_r: float = X_OVER_R,
) -> FilterBranch:
    """The filter that supplies `kvar` at `phase_v`.

    The reactor raises the capacitor's voltage, so this is n^2 / (n^2 - 1) times what the capacitor would
    supply alone, which is the figure that Grady starts from.
    """
    capacitor_ohm = phases * phase_v**2 / (1e3 * kvar) / (1 - tuned_order**-2)
    reactor_ohm = capacitor_ohm / tuned_order**2
    return FilterBranch(capacitor_ohm, reactor_ohm, reactor_ohm / x_over_r, frequency_hz)


@dataclass(frozen=True)
class BusAtFilter:
    """The bus from a new filter's terminals. The first order is the fundamental."""

    orders: Ints
    voltage_v: Reals  # [window, sequence, phase, order]
    admittance_s: Phasors  # [window, sequence, order]
    sources_a: Reals  # [window, party, sequence, order]: Norton currents, rms over the phases
    supply_s: Phasors  # [window, order]: the utilities' part, in the positive sequence


@dataclass(frozen=True)
class Loading:
    """A filter's currents, [window, phase, order]."""

    branch: FilterBranch
    orders: Ints
    current_a: Reals

    @property
    def capacitor_v(self) -> Reals:
        return np.asarray(self.current_a * self.branch.capacitor_ohm / self.orders)

    @property
    def rms_a(self) -> float:
        return float(np.linalg.norm(self.current_a, axis=-1).max())

    @property
    def loss_w(self) -> float:
        """In the reactors of all phases."""
        return float((self.current_a**2).sum(axis=(1, 2)).max() * self.branch.r_ohm)

    @property
    def least_rating_v(self) -> float:
        """The capacitor's rated voltage at which no duty passes 100 %, leaving the limits for mishaps."""
        return max(float(self.capacitor_v.sum(axis=-1).max()), self.rms_a * self.branch.capacitor_ohm)

    def duty(self, rated_v: float, window: WindowEquivalents) -> Duty:
        """The highest of each. Any `window` will do: it lends the form of a spectrum."""
        across = self.capacitor_v.reshape(-1, len(self.orders))
        spectrum = replace(window.spectra[0], orders=self.orders, v_rms=across)
        return Duty(*np.max(duties(spectrum, rated_v, None), axis=0).tolist())


def bus_at_filter(measured: Equivalents, changes: Sequence[Change]) -> BusAtFilter:
    """After the `changes`, such as taking out the bank that the filter replaces."""
    gains, draws = predict(measured, changes).after.gain[:, 0], Draws.seeded(len(measured.parties))
    windows = (
        _window_at_filter(
            window,
            changed_circuit(measured, window, changes, draws),
            gain,
            _strength(measured, window, changes),
        )
        for window, gain in zip(measured.windows, gains, strict=True)
    )
    return BusAtFilter(
        np.append(1, measured.orders), *(np.array(part) for part in zip(*windows, strict=True))
    )


def _strength(measured: Equivalents, window: WindowEquivalents, changes: Sequence[Change]) -> float:
    levels = (change.mva / measured.fault_mva(window) for change in changes if isinstance(change, FaultLevel))
    return next(levels, 1.0)


def _window_at_filter(
    window: WindowEquivalents, circuit: ChangedCircuit, gain: Reals, strength: float
) -> tuple[Array, ...]:
    """`gain` is the prediction's: of the square of each order, as a fraction of the fundamental."""
    total_s, rise = circuit.total_after_s[0], abs(circuit.rise)
    weight = np.sqrt([1 - window.zero_sequence_part, window.zero_sequence_part])
    driven_a = np.abs(circuit.before_s[0] - window.apparent_s[:, None]) * window.mean_voltage_v
    sources_a = np.hypot(driven_a, window.uncorrelated_a[:, None]) * weight * np.abs(circuit.source_gain[0])
    split = weight * np.abs(circuit.total_before_s[0] / total_s)
    harmonics_v = (split / np.linalg.norm(split, axis=0))[:, None] * np.sqrt(gain) * window.voltage_v
    fundamental_v = np.stack([window.fundamental_v, np.zeros_like(window.fundamental_v)])
    fundamental_s = strength * (window.supply_s + window.load_s[~window.is_utility].sum()) / circuit.rise
    return (
        rise * np.dstack([fundamental_v, harmonics_v]),
        np.insert(total_s, 0, fundamental_s, axis=1),
        np.insert(sources_a, 0, 0, axis=2),
        np.insert(circuit.after_s[0, window.is_utility, POSITIVE].sum(axis=0), 0, window.supply_s),
    )


def _taken(terminals: BusAtFilter, branch: FilterBranch, earthed: bool) -> Reals:
    """[window, sequence, order]: the filter's current for each ampere of a source."""
    return np.asarray(
        np.array([[1], [earthed]])
        / np.abs(1 + terminals.admittance_s * branch.impedance_ohm(terminals.orders))
    )


def loading(terminals: BusAtFilter, branch: FilterBranch, *, earthed: bool) -> Loading:
    siemens = _taken(terminals, branch, earthed) * np.abs(terminals.admittance_s)
    return Loading(
        branch, terminals.orders, np.linalg.norm(siemens[:, :, None] * terminals.voltage_v, axis=1)
    )


def driven_a(terminals: BusAtFilter, branch: FilterBranch, *, earthed: bool) -> Reals:
    """[party]: the most harmonic current that each alone drives into the filter. These do not add up."""
    each = terminals.sources_a * _taken(terminals, branch, earthed)[:, None]
    return np.asarray(np.linalg.norm(each, axis=(2, 3)).max(axis=0))


def background_a(terminals: BusAtFilter, branch: FilterBranch, order: int, phase_v: float) -> float:
    """What ALLOWED_BACKGROUND_PCT of that order behind the supply would alone drive into the filter."""
    per_volt = np.abs(terminals.supply_s) * _taken(terminals, branch, earthed=False)[:, POSITIVE]
    return float(per_volt[:, terminals.orders == order].max() * phase_v * ALLOWED_BACKGROUND_PCT / 100)


def within_tolerance(branch: FilterBranch) -> list[FilterBranch]:
    """From the highest tuning to the lowest."""
    least, most = np.transpose([CAPACITANCE_PCT, INDUCTANCE_PCT])
    steps = np.linspace(least, most, TOLERANCE_STEPS)
    return [branch.off_by(*step) for step in steps.tolist()]


def parallel_resonance(
    measured: Equivalents, changes: Sequence[Change], branch: FilterBranch
) -> tuple[float, float]:
    """The order below its tuning at which the filter raises the bus's impedance most, and by what factor."""
    orders = np.linspace(1.2, branch.tuned_order, 400)
    circuit = changed_circuit(
        measured, measured.typical, changes, Draws.seeded(len(measured.parties)), orders
    )
    bus_s = circuit.total_after_s[0, POSITIVE]
    raised = np.abs(bus_s / (bus_s + 1 / branch.impedance_ohm(orders)))
    return float(orders[raised.argmax()]), float(raised.max())


class FilterRequest(Section):
    party: str | None = None  # whose reactive power it is to supply, unless `kvar` is given
    kvar: float | None = Field(default=None, ge=LEAST_KVAR, le=1e7)
    power_factor: float = Field(default=1, ge=0.5, le=1)
    harmonic: int | None = Field(default=None, ge=2, le=50)
    order: float | None = Field(default=None, ge=1.5, le=50)  # at which it is tuned
    quality: float | None = Field(default=None, ge=1, le=500)
    earthed: bool = False
    capacitor_kv: float | None = Field(default=None, ge=0.01, le=2000)  # rated, stated as nominal_kv is


def filter_sheet(equivalents: Equivalents, asked: FilterRequest, changes: Sequence[Change]) -> SizingSheet:
    """Its duties are those on the bus after the `changes`."""
    bus = equivalents.bus
    terminals = bus_at_filter(equivalents, changes)
    harmonic, tuned = _orders(terminals, asked)
    demand = None if asked.party is None else demand_of(equivalents, asked.party)
    kvar = asked.kvar or _needed_kvar(demand, asked.power_factor, bus.phase_voltage_v)
    quality = asked.quality or min(X_OVER_R * tuned, 500)
    earthed = asked.earthed or bus.phases == 1
    branch = size_branch(kvar, tuned, bus.phase_voltage_v, bus.frequency_hz, bus.phases, quality / tuned)
    sheet = SizingSheet("filter", f"Single-tuned filter for order {harmonic}", asked.party or "")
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
    _add_duties(sheet, equivalents, terminals, branch, earthed, asked.capacitor_kv)
    for party, amperes in zip(equivalents.parties, driven_a(terminals, branch, earthed=earthed), strict=True):
        sheet.add("harmonic current driven by one party alone", party, amperes, "A")
    allowed_a = background_a(terminals, branch, harmonic, bus.phase_voltage_v)
    background = f"{ALLOWED_BACKGROUND_PCT:g} % of order {harmonic} from the supply, alone"
    sheet.add("if the background grew", background, allowed_a, "A")
    _add_resonance(sheet, equivalents, changes, branch, harmonic)
    if demand is not None:
        _add_export(sheet, demand, kvar, bus.phase_voltage_v)
    warn_if_assumed(sheet, equivalents)
    return sheet


def _orders(terminals: BusAtFilter, asked: FilterRequest) -> tuple[int, float]:
    orders = terminals.orders[1:]
    if asked.harmonic:
        harmonic = asked.harmonic
    elif asked.order:
        harmonic = int(min(orders[orders >= asked.order - 0.5], default=math.ceil(asked.order)))
    else:
        levels = (terminals.voltage_v[..., 1:] ** 2).sum(axis=(0, 1, 2))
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


def _add_duties(
    sheet: SizingSheet,
    equivalents: Equivalents,
    terminals: BusAtFilter,
    branch: FilterBranch,
    earthed: bool,
    kv: float | None,
) -> None:
    bus = equivalents.bus
    nominal = loading(terminals, branch, earthed=earthed)
    spread = [
        nominal,
        *(loading(terminals, one, earthed=earthed) for one in within_tolerance(branch)),
    ]
    volts_per_kv, least_v = bus.phase_voltage_v / bus.nominal_kv, max(one.least_rating_v for one in spread)
    rated_v = kv * volts_per_kv if kv else least_v
    sheet.add("capacitor", "rated voltage", rated_v / volts_per_kv, "kV")
    sheet.add("capacitor", "rated power", bus.phases * rated_v**2 / branch.capacitor_ohm / 1e3, "kvar")
    sheet.add("capacitor", "rated current", rated_v / branch.capacitor_ohm, "A")
    for case, loadings in (("as sized", [nominal]), ("at the worst tolerance", spread)):
        worst = np.max([one.duty(rated_v, equivalents.typical) for one in loadings], axis=0)
        for name, percent, limit in zip(DUTIES, worst, LIMITS, strict=True):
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
    (least_c, most_c), (_, most_l) = CAPACITANCE_PCT, INDUCTANCE_PCT
    sheet.notes.append(
        "The capacitor's limits are UNCHECKED: they are those commonly quoted from IEEE 18. The tolerances, "
        f"{least_c:+g} to {most_c:+g} % of capacitance and {most_l:g} % of inductance, are assumed."
    )
    if not kv:
        sheet.notes.append(
            "The rated voltage is the least that keeps every duty within 100 %, so they all pass. "
            "Give capacitor_kv to judge a real capacitor."
        )


def _add_resonance(
    sheet: SizingSheet,
    equivalents: Equivalents,
    changes: Sequence[Change],
    branch: FilterBranch,
    harmonic: int,
) -> None:
    highest, *_, lowest = within_tolerance(branch)
    order, factor = parallel_resonance(equivalents, changes, branch)
    low, high = (parallel_resonance(equivalents, changes, one)[0] for one in (lowest, highest))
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


def _add_export(sheet: SizingSheet, demand: Demand, kvar: float, nominal_v: float) -> None:
    supplied = kvar * ((demand.phase_v / nominal_v) ** 2).mean(axis=1)
    excess = supplied - demand.power_va.imag.sum(axis=1) / 1e3
    sheet.add("party", "most reactive power that it would export", max(excess.max(), 0), "kvar")

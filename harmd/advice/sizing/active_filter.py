"""Sizes a shunt active filter: its reference current, and the converter that can inject it.

Source: Ojo (2022), chapter 8. The reference follows the instantaneous power (p-q) theory of equations 8.1 to
8.5, after Akagi, with two additions to his three-wire form. The powers are taken against the voltage's
positive-sequence fundamental, as a phase-locked loop gives it: against a distorted voltage the method leaves
a distorted current. And the zero sequence is cancelled whole. Waveforms are [phase, sample], over one cycle.

The converter follows section 8.4: equation 8.7 for the link's voltage, 8.10 for its capacitor and 8.11 for
the ripple. Peak, slope and stored energy are bounds that hold whatever the harmonics' angles.

Valid for three phases in a steady state, and a lossless two-level converter with sine modulation and one
inductor to a phase. A neutral current needs a fourth leg. Load steps and the control's delay are not covered.
"""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from harmd.advice.changes import ActiveFilter, Add
from harmd.advice.equivalents import Equivalents
from harmd.advice.sizing.demand import SEQUENCES, demand_of
from harmd.advice.sizing.sheet import SizingSheet, require_three_phases, rounded, warn_if_assumed
from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.site import Section

SAMPLES = 720  # half a degree apart: 14 to a cycle of the 50th
_CLARKE = math.sqrt(2 / 3) * np.array([[1, -0.5, -0.5], [0, math.sqrt(3) / 2, -math.sqrt(3) / 2]])

MODULATION = 0.8  # leaves a quarter of the voltage's crest to drive the inductor; 816 V on a 400 V bus
SWITCHING_HZ = 10_000.0  # four times the 50th harmonic of 50 Hz
RIPPLE = 0.2  # of the peak current, from crest to trough
LINK_SAG = 0.05  # of the link's voltage, from its highest to its lowest in a cycle

HIGHEST_DIRECT_KV, COUPLED_KV = 1.0, 0.4  # above the first, a low-voltage converter behind a transformer
LISTED = 0.05  # of the rms: smaller orders of the reference are not listed


def waveform(phasors: Phasors, orders: Ints) -> Reals:
    """From rms phasors [phase, order], in the cosine convention."""
    turns = np.outer(orders, np.arange(SAMPLES) / SAMPLES)
    return np.asarray(math.sqrt(2) * (phasors @ np.exp(1j * math.tau * turns)).real)


def phasors_of(wave: Reals, orders: Ints) -> Phasors:
    """The inverse of `waveform`."""
    return np.asarray(np.fft.rfft(wave)[:, orders] * math.sqrt(2) / wave.shape[-1])


def reference_current(voltage: Reals, load: Reals, *, reactive: bool) -> Reals:
    """What the filter must inject, so that the supply carries `load` less this.

    That leaves a balanced sinusoid, which with `reactive` is also in phase with the voltage.
    """
    first = np.ones(1, np.int64)
    positive = SEQUENCES.to_phases[:, :1] * (SEQUENCES.to_components[0] @ phasors_of(voltage, first))
    (v_alpha, v_beta), (i_alpha, i_beta) = _CLARKE @ waveform(positive, first), _CLARKE @ load
    p, q = v_alpha * i_alpha + v_beta * i_beta, v_alpha * i_beta - v_beta * i_alpha
    p, q = p - p.mean(), q if reactive else q - q.mean()
    wanted = np.array([v_alpha * p - v_beta * q, v_beta * p + v_alpha * q]) / (v_alpha**2 + v_beta**2)
    return np.asarray(_CLARKE.T @ wanted + load.mean(axis=0))


def aligned(rms: Reals, orders: Ints) -> Phasors:
    """[phase, order]: harmonics of unknown angle, taken to crest together with their phase's voltage.

    No angles give a higher peak. The rms does not depend on them.
    """
    return np.asarray(rms * np.exp(-1j * math.tau / 3 * np.outer(np.arange(3), orders)))


@dataclass(frozen=True)
class Converter:
    """At the converter's own terminals. Currents are those of the worst phase."""

    rms_a: float
    peak_a: float
    rating_kva: float
    link_v: float
    link_f: float
    smoothing_h: float  # the least that keeps the ripple to RIPPLE
    tracking_h: float  # the most through which the link can still drive the steepest slope
    switching_hz: float

    @property
    def inductor_h(self) -> float:
        """Where the two bounds conflict, following the reference comes first."""
        return min(self.smoothing_h, self.tracking_h)

    @property
    def ripple_a(self) -> float:
        return self.link_v / (6 * self.switching_hz * self.inductor_h)


def link_voltage_v(phase_v: float, modulation: float = MODULATION) -> float:
    return 2 * math.sqrt(2) * phase_v / modulation


def size_converter(
    voltage: Phasors, injected: Phasors, orders: Ints, frequency_hz: float, switching_hz: float = SWITCHING_HZ
) -> Converter:
    """`voltage` is the fundamental [window, phase], and `injected` is [window, phase, order].

    The first order is the fundamental. Each figure is that of the window that is worst for it.
    """
    omega, amperes, volts = math.tau * frequency_hz, np.abs(injected), np.abs(voltage)
    phase_v, rms_a = float(volts.max()), float(np.linalg.norm(amperes, axis=-1).max())
    peak_a = math.sqrt(2) * float(amperes.sum(axis=-1).max())
    slope_a_s = math.sqrt(2) * omega * float((amperes @ orders).max())
    # Order h beats with the fundamental voltage at h - 1 and h + 1.
    beats = 2 / (orders[1:] - 1) + 2 / (orders[1:] + 1)
    swing_va = (volts * (amperes[..., 1:] @ beats)).sum(axis=-1)
    swing_va += np.abs((voltage * injected[..., 0]).sum(axis=-1))
    link_v = link_voltage_v(phase_v)
    return Converter(
        rms_a=rms_a,
        peak_a=peak_a,
        rating_kva=3 * phase_v * rms_a / 1e3,
        link_v=link_v,
        link_f=2 * float(swing_va.max()) / omega / (link_v**2 * (1 - (1 - LINK_SAG) ** 2)),
        smoothing_h=link_v / (6 * switching_hz * RIPPLE * peak_a),
        tracking_h=(link_v / 2 - math.sqrt(2) * phase_v) / slope_a_s,
        switching_hz=switching_hz,
    )


class ActiveRequest(Section):
    party: str
    reactive: bool = False  # whether it also supplies the fundamental reactive power
    highest_order: int = Field(default=25, ge=2, le=50)
    cancel_pct: float = Field(default=90, gt=0, le=100)  # what the prediction takes its control to achieve
    converter_kv: float | None = Field(default=None, ge=0.1, le=100)
    switching_khz: float = Field(default=SWITCHING_HZ / 1e3, ge=1, le=200)


def active_sheet(equivalents: Equivalents, asked: ActiveRequest) -> SizingSheet:
    require_three_phases(equivalents)
    bus, demand = equivalents.bus, demand_of(equivalents, asked.party)
    within, neutral = equivalents.orders <= asked.highest_order, bus.wiring == "4-wire"
    orders, harmonics_a = np.append(1, equivalents.orders[within]), demand.cleaned_a[..., within]
    if not harmonics_a.any():
        raise InputError(f"no harmonic current was measured up to order {asked.highest_order}. Raise that.")
    loads, references = [], []
    for voltage, current, amperes in zip(demand.voltage, demand.current, harmonics_a, strict=True):
        load = waveform(np.column_stack([current, aligned(amperes, orders[1:])]), orders)
        wave = reference_current(waveform(voltage[:, None], orders[:1]), load, reactive=asked.reactive)
        loads.append(load)
        references.append(wave)
    injected = np.array([phasors_of(wave, orders) for wave in references])
    rms_a = np.linalg.norm(injected, axis=-1)
    worst, phase = np.unravel_index(rms_a.argmax(), rms_a.shape)

    sheet = SizingSheet("active-filter", "Shunt active filter", asked.party)
    fitted = asked.model_dump(include={"party", "cancel_pct", "highest_order"})
    sheet.change = Add(equipment=ActiveFilter(**fitted, neutral=neutral))
    sheet.add("reference current", "rms", rms_a.max(), "A")
    for order, part_a in zip(orders, np.abs(injected[worst, phase]), strict=True):
        if part_a >= LISTED * rms_a.max():
            sheet.add("reference current", f"order {order}", part_a, "A")
    load = loads[worst][phase]
    sheet.add("feeder current", "THD without it", _thd_pct(load), "%")
    sheet.add("feeder current", "THD with ideal control", _thd_pct(load - references[worst][phase]), "%")

    kv = asked.converter_kv or (bus.nominal_kv if bus.nominal_kv <= HIGHEST_DIRECT_KV else COUPLED_KV)
    ratio = bus.nominal_kv / kv
    sized = size_converter(
        demand.voltage / ratio, injected * ratio, orders, bus.frequency_hz, 1e3 * asked.switching_khz
    )
    neutral_a = ratio * max(wave.sum(axis=0).std() for wave in references) if neutral else np.nan
    _add_converter(sheet, sized, kv, neutral_a)
    warn_if_assumed(sheet, equivalents)
    sheet.notes += [
        f"The p-q reference cancels harmonics up to order {orders[-1]}, unbalance"
        f"{' and reactive power' if asked.reactive else ''}, in the worst of {len(loads)} windows, "
        f"with no margin. The prediction takes {asked.cancel_pct:g} % of the harmonics as cancelled.",
        "A window keeps each harmonic's size but not its angle, whatever the meter gives, so all are taken "
        "to crest together. The rms and the rating do not depend on that, and the peak, the inductor and "
        "the link hold for any angles. The neutral current takes each order in its natural sequence.",
        f"Assumed: switching at {asked.switching_khz:g} kHz, a modulation index of {MODULATION:g} and a sag "
        f"of {100 * LINK_SAG:g} % on the link.",
    ]
    if ratio != 1:
        sheet.notes.append(
            "The reference is at the bus. The converter is behind an ideal transformer; a real one's leakage "
            "counts towards the inductor."
        )
    return sheet


def _add_converter(sheet: SizingSheet, sized: Converter, kv: float, neutral_a: float) -> None:
    sheet.add("converter", "rating", sized.rating_kva, "kVA")
    sheet.add("converter", "voltage", kv, "kV")
    sheet.add("converter", "rms current", sized.rms_a, "A")
    sheet.add("converter", "peak current, at most", sized.peak_a, "A")
    sheet.add("converter", "neutral current", neutral_a, "A")
    sheet.add("coupling inductor", "inductance", 1e3 * sized.inductor_h, "mH")
    sheet.add("coupling inductor", "most that follows the reference", 1e3 * sized.tracking_h, "mH")
    sheet.add("coupling inductor", "least that smooths the ripple", 1e3 * sized.smoothing_h, "mH")
    sheet.add("coupling inductor", "ripple, crest to trough", sized.ripple_a, "A")
    sheet.add("DC link", "voltage", sized.link_v, "V")
    sheet.add("DC link", "capacitance", 1e6 * sized.link_f, "uF")
    if sized.smoothing_h > sized.tracking_h:
        needed_khz = sized.switching_hz / 1e3 * sized.smoothing_h / sized.tracking_h
        sheet.warnings.append(
            f"No one inductor both follows the reference and keeps the ripple to {100 * RIPPLE:g} % of the "
            f"peak. It needs an LCL filter, or switching at {rounded(needed_khz, 2)} kHz."
        )


def _thd_pct(wave: Reals) -> float:
    sizes = np.abs(np.fft.rfft(wave))
    return float(100 * np.linalg.norm(sizes[2:]) / sizes[1]) if sizes[1] else np.nan

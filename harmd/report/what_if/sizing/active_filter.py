"""`--size-active-filter`."""

import numpy as np
from pydantic import Field

from harmd.advice.changes import ActiveFilter, Add
from harmd.advice.equivalents import Equivalents
from harmd.advice.sizing import pq
from harmd.advice.sizing.active import LINK_SAG, MODULATION, RIPPLE, SWITCHING_HZ, Converter, size_converter
from harmd.advice.sizing.demand import demand_of
from harmd.engine.arrays import Reals
from harmd.engine.site import Section
from harmd.errors import InputError
from harmd.report.what_if.sizing.sheet import Sheet, require_three_phases, rounded, warn_if_assumed

HIGHEST_DIRECT_KV, COUPLED_KV = 1.0, 0.4  # above the first, a low-voltage converter behind a transformer
LISTED = 0.05  # of the rms: smaller orders of the reference are not listed


class ActiveRequest(Section):
    party: str
    reactive: bool = False  # whether it also supplies the fundamental reactive power
    highest_order: int = Field(default=25, ge=2, le=50)
    cancel_pct: float = Field(default=90, gt=0, le=100)  # what the prediction takes its control to achieve
    converter_kv: float | None = Field(default=None, ge=0.1, le=100)
    switching_khz: float = Field(default=SWITCHING_HZ / 1e3, ge=1, le=200)


def active_sheet(equivalents: Equivalents, asked: ActiveRequest) -> Sheet:
    require_three_phases(equivalents)
    bus, demand = equivalents.bus, demand_of(equivalents, asked.party)
    within, neutral = equivalents.orders <= asked.highest_order, bus.wiring == "4-wire"
    orders, harmonics_a = np.append(1, equivalents.orders[within]), demand.cleaned_a[..., within]
    if not harmonics_a.any():
        raise InputError(f"no harmonic current was measured up to order {asked.highest_order}. Raise that.")
    loads, references = [], []
    for voltage, current, amperes in zip(demand.voltage, demand.current, harmonics_a, strict=True):
        load = pq.waveform(np.column_stack([current, pq.aligned(amperes, orders[1:])]), orders)
        wave = pq.reference_current(pq.waveform(voltage[:, None], orders[:1]), load, reactive=asked.reactive)
        loads.append(load)
        references.append(wave)
    injected = np.array([pq.phasors_of(wave, orders) for wave in references])
    rms_a = np.linalg.norm(injected, axis=-1)
    worst, phase = np.unravel_index(rms_a.argmax(), rms_a.shape)

    sheet = Sheet("active-filter", "Shunt active filter", asked.party)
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
    _converter(sheet, sized, kv, neutral_a)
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


def _converter(sheet: Sheet, sized: Converter, kv: float, neutral_a: float) -> None:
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

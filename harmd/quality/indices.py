"""Lays a meter's indices for one window out as rows."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from harmd.core.arrays import Mask
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, WINDOW_S, Indices, Survey
from harmd.core.site import Bus, Party
from harmd.core.spectrum import Spectrum
from harmd.quality.definitions import (
    Content,
    Powers,
    cigre_pct,
    contents,
    deviation_pct,
    effective,
    iec_pct,
    k_factor,
    line_voltages,
    positive_and_unbalanced,
    powers,
    remainder,
    sequences,
    tdd_pct,
    thd_pct,
    together,
    total,
)
from harmd.quality.equipment import capability_pct, duties, heating_current_a, working_voltage_v

Figures = dict[str, float]  # by column


def index_rows(surveys: Iterable[Survey], buses: Iterable[Bus]) -> list[Indices]:
    named = {bus.name: bus for bus in buses}
    rows = []
    for time, bus_name, name, packed in surveys:
        bus, spectrum = named[bus_name], Spectrum.unpack(packed)
        party = next(party for party in bus.parties if party.name == name)
        harmonics = spectrum.orders[spectrum.orders > 1]
        given = np.isfinite([spectrum.v_rms, spectrum.i_rms])[..., spectrum.orders > 1]
        pct = 100 * spectrum.seconds / WINDOW_S
        for phase, figures in indices(spectrum, bus, party):
            if known := {column: value for column, value in figures.items() if math.isfinite(value)}:
                summed = harmonics[
                    _in_every_sum(given if phase == ALL_PHASES else given[:, PHASES.index(phase)])
                ]
                count, highest = len(summed), int(summed.max(initial=1))
                rows.append(Indices(time, bus_name, name, phase, pct, count, highest, **known))
    return rows


def _in_every_sum(given: Mask) -> Mask:
    """[order], from [..., order]: given in each of the spectra that has any harmonic."""
    spectra = given[given.any(axis=-1)]
    return np.asarray(spectra.all(axis=0) & bool(len(spectra)))


def indices(spectrum: Spectrum, bus: Bus, party: Party) -> Iterator[tuple[str, Figures]]:
    """For each phase, and then for all together."""
    phases = contents(spectrum)
    equipment = _equipment(spectrum, phases, bus, party)
    for name, content, stress in zip(PHASES, phases, equipment, strict=False):
        yield name, _distortion(content, party) | powers(content)._asdict() | stress
    if len(phases) != bus.phases:
        return
    mean = together(phases)
    neutral = _neutral(spectrum)
    whole = _distortion(mean, party) | _worst(equipment)
    if bus.phases == 3:
        whole |= _balance(spectrum, phases, bus)
    if bus.wiring in ("4-wire", "split-phase"):
        whole |= {"neutral_a": math.hypot(*neutral), "neutral_h_a": neutral[1]}
    yield ALL_PHASES, whole | _system_powers(mean, bus, whole.get("v_zero_v", math.nan), neutral)._asdict()


def _distortion(content: Content, party: Party) -> Figures:
    return {
        "v1_v": content.v1_v,
        "vh_v": content.vh_v,
        "i1_a": content.i1_a,
        "ih_a": content.ih_a,
        "thd_v_pct": thd_pct(content.vh_v, content.v1_v),
        "thd_i_pct": thd_pct(content.ih_a, content.i1_a),
        "tdd_pct": tdd_pct(content.ih_a, party.demand_a or math.nan),
        "k_factor": k_factor(content),
    }


def _neutral(spectrum: Spectrum) -> tuple[float, float]:
    """Its fundamental, and its harmonics."""
    if spectrum.orders[0] != 1:
        return math.nan, math.sqrt(total(spectrum.neutral_a**2))
    return float(spectrum.neutral_a[0]), math.sqrt(total(spectrum.neutral_a[1:] ** 2))


def _system_powers(mean: Content, bus: Bus, zero_v: float, neutral: tuple[float, float]) -> Powers:
    """IEEE 1459 defines no apparent power for a split-phase service."""
    if bus.wiring == "4-wire":
        mean = effective(mean, zero_v, *neutral)
    elif bus.wiring == "3-wire" and zero_v > 0:
        mean = mean._replace(v1_v=remainder(mean.v1_v, zero_v))
    elif bus.wiring == "split-phase":
        mean = mean._replace(i1_a=math.nan, ih_a=math.nan)
    return powers(mean, bus.phases)


def _balance(spectrum: Spectrum, phases: Sequence[Content], bus: Bus) -> Figures:
    """The positive sequence is the one in which the bus's voltage turns."""
    v1, i1 = spectrum.v1.tolist(), spectrum.i1.tolist()
    v, i, lines = sequences(v1), sequences(i1), line_voltages(v1)
    if abs(v.negative) > abs(v.positive):
        v, i = sequences(v1[::-1]), sequences(i1[::-1])
    p, q, unbalanced = positive_and_unbalanced(v, i, bus.wiring == "4-wire")
    return {
        "v_positive_v": abs(v.positive),
        "v_negative_v": abs(v.negative),
        "v_zero_v": abs(v.zero),
        "i_positive_a": abs(i.positive),
        "i_negative_a": abs(i.negative),
        "i_zero_a": abs(i.zero),
        "p1_positive_w": p,
        "q1_positive_var": q,
        "su1_va": unbalanced,
        "unbalance_iec_pct": iec_pct(v),
        "unbalance_nema_pct": deviation_pct(lines),
        "unbalance_ieee_pct": deviation_pct([phase.v1_v for phase in phases]),
        "unbalance_cigre_pct": cigre_pct(lines),
        "unbalance_i_pct": iec_pct(i),
    }


def _equipment(spectrum: Spectrum, phases: Sequence[Content], bus: Bus, party: Party) -> list[Figures]:
    found: list[Figures] = [{} for _ in phases]
    if party.transformer_kva is not None and (eddy_pu := party.transformer_eddy_pu) is not None:
        rated_a = 1e3 * party.transformer_kva / (bus.phases * bus.phase_voltage_v)
        for figures, content in zip(found, phases, strict=True):
            figures["transformer_capability_pct"] = capability_pct(content, eddy_pu)
            figures["transformer_load_pct"] = 100 * heating_current_a(content, eddy_pu) / rated_a
    if party.capacitor_kvar is not None:
        tuned = party.capacitor_tuned_order
        rated_kv = party.capacitor_kv or working_voltage_v(bus.nominal_kv, tuned)
        rated_v = bus.phase_voltage_v * rated_kv / bus.nominal_kv
        for figures, duty in zip(found, duties(spectrum, rated_v, tuned), strict=True):
            figures |= {f"capacitor_{name}": value for name, value in duty._asdict().items()}
    return found


def _worst(phases: Sequence[Figures]) -> Figures:
    """Equipment is as good as its most stressed phase, so all must be known."""
    columns = {column: [phase[column] for phase in phases] for column in phases[0]}
    return {
        column: (min if column == "transformer_capability_pct" else max)(values)
        for column, values in columns.items()
        if not math.isnan(sum(values))
    }

"""The typical window's equivalents, as an OpenDSS script.

Each party is a star of reactors whose resistance and inductance follow a curve over frequency, with a current
source on each phase. Another reactor, from its star point to earth, makes up the zero-sequence impedance.
"""

import json
import re
from collections.abc import Iterable, Iterator

import numpy as np

from harmd.advice.equivalents import POSITIVE, ZERO, Equivalents, WindowEquivalents
from harmd.core.arrays import Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.site import Bus

OPEN_S = 1e-9  # OpenDSS needs a finite impedance
SHORT_OHM = 1e-7  # and one that is not zero
LEAST_A = 1e-6  # a source's spectrum is in percent of its fundamental, so it must have one


def opendss_script(measured: Equivalents, when: str) -> str:
    """`when` says which window it is."""
    bus, window = measured.bus, measured.typical
    node, orders = _identifier("bus", bus.name), np.append(1, window.orders)
    admittance, voltage = _admittance(bus, window), _voltage(bus, window)
    apparent = np.column_stack([window.load_s, window.apparent_s])
    lines = [
        f"! Bus {_quoted(bus.name)} as harmd measured it, in the window that ends at {when}.",
        f"! Connect a wider network to {node}. Each order's angles are against the bus voltage on L1.",
        "! A source holds the part of a party's emission that is correlated with that voltage.",
        "! Impedances include the rectifiers', order by order. Their coupling across orders is left out:",
        "! the current that it drew in this window is in the sources, and will not follow a change.",
        "! So a party's sources alone do not give quite the share that harmd reports.",
        "clear",
        f"set defaultbasefrequency={bus.frequency_hz}",
        f"new circuit.harmd bus1=unused basekv={bus.nominal_kv:g}",
    ]
    for party, name in enumerate(measured.parties):
        label, (positive, zero) = _identifier(f"party{party + 1}", name), admittance[party][:, orders - 1]
        source = (positive - apparent[party]) * voltage + (zero - positive) * voltage.mean(axis=0)
        lines += ["", f"! Party {_quoted(name)}", *_star(bus, label, node, admittance[party])]
        for phase, amperes in enumerate(source, 1):
            lines += _source(f"{label}_l{phase}", f"{node}.{phase}", orders.astype(np.float64), amperes)
    base = f"setkvbase bus={node} kvln={bus.phase_voltage_v / 1e3:.9g}"
    return "\n".join([*lines, "", "solve", base, "! Then: solve mode=harmonics", ""])


def _admittance(bus: Bus, window: WindowEquivalents) -> Phasors:
    """[party, sequence, order], at every order from the fundamental up."""
    admittance = window.admittance(np.arange(1, window.orders[-1] + 1))[0]
    for party, curves in enumerate(window.curves):
        is_utility = window.is_utility[party]
        admittance[party, :, 0] = curves[POSITIVE].fundamental()[0] if is_utility else window.load_s[party]
    if bus.wiring in ("3-wire", "1-phase"):
        admittance[:, ZERO] = admittance[:, POSITIVE]
    admittance[np.abs(admittance) < OPEN_S] = OPEN_S
    return admittance


def _voltage(bus: Bus, window: WindowEquivalents) -> Phasors:
    """[phase, order], with the fundamental first and each order in its natural sequence."""
    basis, orders = basis_for(bus.wiring, True), [1, *window.orders.tolist()]
    natural = [basis.labels(order).index(basis.natural(order)) for order in orders]
    return np.asarray(np.column_stack([window.fundamental_v, window.voltage_v]) * basis.to_phases[:, natural])


def _star(bus: Bus, label: str, node: str, admittance: Phasors) -> Iterator[str]:
    z_positive, z_zero = 1 / admittance
    star, hz = f"{label}_star", np.arange(1.0, len(z_positive) + 1) * bus.frequency_hz
    nodes = "".join(f".{phase + 1}" for phase in range(bus.phases))
    ends = f"phases={bus.phases} bus1={node}{nodes} bus2={star}{'.1' * bus.phases}"
    yield from _reactor(label, ends, hz, z_positive)
    z_earth = (z_zero - z_positive) / bus.phases + SHORT_OHM
    yield from _reactor(f"{label}_earth", f"phases=1 bus1={star}.1", hz, z_earth)


def _reactor(name: str, ends: str, hz: Reals, z_ohm: Phasors) -> Iterator[str]:
    for part, values in (("r", z_ohm.real), ("l", z_ohm.imag * hz[0] / hz)):
        yield f"new xycurve.{name}_{part} npts={len(hz)} xarray={_array(hz)} yarray={_array(values)}"
    yield f"new reactor.{name} {ends} r=1 x=1 rcurve={name}_r lcurve={name}_l"


def _source(name: str, node: str, orders: Reals, amperes: Phasors) -> Iterator[str]:
    first = amperes[0] if abs(amperes[0]) > LEAST_A else complex(LEAST_A)
    first_deg = float(np.angle(first, True))
    percent = np.append(100, 100 * np.abs(amperes[1:] / first))
    degrees = np.append(0, (np.angle(amperes, True) - orders * first_deg)[1:] % 360)
    yield f"new spectrum.{name} numharm={len(orders)} harmonic={_array(orders)}"
    yield f"~ %mag={_array(percent)} angle={_array(degrees)}"
    yield f"new isource.{name} phases=1 bus1={node} amps={abs(first):.10g} angle={first_deg:.10g}"
    yield f"~ spectrum={name}"


def _array(values: Iterable[float]) -> str:
    return f"[{' '.join(f'{value:.10g}' for value in values)}]"


def _identifier(prefix: str, name: str) -> str:
    """OpenDSS has no way to escape a character in a name, so the name itself goes in a comment."""
    return "_".join([prefix, *re.findall("[a-z0-9]+", name.lower())])


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)

"""The bridge's model against ngspice, which solves the same circuit in time, with real diodes."""

import subprocess

import numpy as np
import pytest

from harmd.core.bridge import Bridge, response
from harmd.simulator import rectifiers
from tests.servers import installed

BUILDS = {
    "AC reactor": rectifiers.REACTOR_DRIVES.bridge,
    "small AC reactor": Bridge(3, reactance=0.012, choke=0, susceptance=5),  # two pulses a half cycle
    "large AC reactor": rectifiers.TWELVE_PULSE_DRIVE.bridge,
    "DC choke": rectifiers.CHOKE_DRIVES.bridge,
    "smooth direct current": rectifiers.SMOOTH_RECTIFIER.bridge,
    "slim link": rectifiers.SLIM_DRIVES.bridge,
    "single-phase supply": rectifiers.POWER_SUPPLIES.bridge,
}
ORDERS = np.arange(2, 51)
PEAK_V, BASE_OHM, HZ = 3000, 100, 50  # a diode's drop is small beside this voltage
OMEGA = 2 * np.pi * HZ
CYCLES, STEPS = 10, 2000
PROBE_PU = 0.002


def netlist(bridge, order, probe):
    dc_ohm, dc_v = BASE_OHM * 2, PEAK_V * np.sqrt(bridge.phases)
    yield "bridge"
    for phase in range(bridge.phases):
        degrees = 90 - 120 * phase, 90 - 120 * phase * order + np.angle(probe, deg=True)
        yield f"vgrid{phase} g{phase} 0 sin(0 {PEAK_V} {HZ} 0 0 {degrees[0]})"
        yield f"vprobe{phase} s{phase} g{phase} sin(0 {PEAK_V * abs(probe)} {HZ * order} 0 0 {degrees[1]})"
        yield f"r{phase} s{phase} m{phase} {bridge.resistance * BASE_OHM}"
        yield f"l{phase} m{phase} a{phase} {bridge.reactance * BASE_OHM / OMEGA}"
        yield f"rdamp{phase} m{phase} a{phase} {100 * BASE_OHM}"
    for leg in ("a0", "a1", "a2") if bridge.phases == 3 else ("a0", "0"):
        yield f"dup{leg} {leg} plus diode"
        yield f"ddown{leg} minus {leg} diode"
    yield f"lchoke plus link {max(bridge.choke, 1e-6) * BASE_OHM / OMEGA}"
    yield f"clink link minus {bridge.susceptance / BASE_OHM / OMEGA} ic={0.94 * dc_v}"
    yield f"rload link minus {dc_ohm}"
    yield f"rplus plus 0 {1e4 * BASE_OHM}"
    yield f"rminus minus 0 {1e4 * BASE_OHM}"
    yield ".model diode d(is=1e-6 rs=1e-2)"
    yield ".options method=gear abstol=1e-6 vntol=1e-3"
    step_s = 1 / HZ / STEPS
    yield f".control\ntran {step_s} {CYCLES / HZ} {(CYCLES - 1) / HZ} {step_s} uic"
    yield "linearize\nwrdata current.txt i(vgrid0)\nquit\n.endc\n.end\n"


def drawn(folder, bridge, order=1, probe=0):
    """L1's current at the fundamental and at ORDERS, with `probe` per unit of voltage at `order`."""
    (folder / "bridge.cir").write_text("\n".join(netlist(bridge, order, probe)))
    command = [installed("ngspice", "ngspice"), "--batch", "--no-spiceinit", "bridge.cir"]
    run = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True, timeout=60)
    assert "aborted" not in run.stderr, run.stderr  # it would still write a waveform, and exit with 0
    seconds, amperes = np.loadtxt(folder / "current.txt")[:STEPS].T
    (folder / "current.txt").unlink()
    return -2 / STEPS * np.exp(-1j * OMEGA * np.outer(np.append(1, ORDERS), seconds)) @ amperes


def miss(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("build", BUILDS)
def test_the_spectrum_on_a_clean_supply(tmp_path, build):
    model, clean = response(BUILDS[build], ORDERS), drawn(tmp_path, BUILDS[build])
    assert model.fundamental == pytest.approx(clean[0] / abs(clean[0]), abs=0.003)
    assert miss(model.current, clean[1:] / abs(clean[0])) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("build", BUILDS)
def test_the_answer_to_a_harmonic_voltage_within_and_across_orders(tmp_path, build):
    bridge = BUILDS[build]
    model, clean = response(bridge, ORDERS), drawn(tmp_path, bridge)
    for order in (5, 7, 13) if bridge.phases == 3 else (3, 5, 13):
        real, imaginary = (
            (drawn(tmp_path, bridge, order, probe) - clean)[1:] / abs(clean[0]) / probe
            for probe in (PROBE_PU, 1j * PROBE_PU)
        )
        direct, mirrored, at = (real + imaginary) / 2, (real - imaginary) / 2, order - ORDERS[0]
        assert model.direct[at, at] == pytest.approx(direct[at], rel=0.03)
        # The model places a pulse's ends to a degree, which tells most at the highest orders.
        assert miss(model.direct[:, at], direct) < 0.07
        assert miss(model.mirrored[:, at], mirrored) < 0.17

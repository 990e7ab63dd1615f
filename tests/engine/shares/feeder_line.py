"""A bus at the end of an overhead line, solved by OpenDSS in phases, with the truth by superposition.

Nothing here comes from harmd's simulator. OpenDSS solves each state of the switches once for each source,
with its own model of a load's admittance. The readings are sums of those solutions, as the sources wander.
"""

from dataclasses import dataclass
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import opendssdirect as dss
from scipy.signal import lfilter

from harmd.core.frames import Frames
from harmd.core.site import Bus, Party

START = 1_800_000_000.0
PERIOD_S = 3
ORDERS = (1, 3, 5, 7, 11, 13)
PARTIES = ("utility", "works", "farm")
SPECTRA = {  # per cent and degrees, at each order
    "grid": ((100, 0), (0, 0), (1.1, 140), (0.7, 70), (0.3, -50), (0.2, 20)),
    "drive": ((100, 0), (0, 0), (30, 170), (12, -20), (8, 150), (5, -40)),
    "lamps": ((100, 0), (20, 160), (14, 40), (9, -110), (4, 80), (3, -60)),
    "none": ((100, 0), *[(0, 0)] * 5),
}


@dataclass(frozen=True)
class Element:
    party: str
    nodes: str  # "1.2.3" is balanced, "2.3" is between two lines, and "1" is from a line to the neutral
    kva: float
    spectrum: str = "none"  # or "bank"
    dwell_s: float = 0  # how long it stays on or off; zero if it is always on


@dataclass(frozen=True)
class Network:
    wiring: str
    is_transposed: bool
    elements: tuple[Element, ...]

    @property
    def bus(self):
        parties = [
            Party(name=name, role=name if name == "utility" else "customer", meter=name) for name in PARTIES
        ]
        return Bus(name="pcc", nominal_kv=11, wiring=self.wiring, party=tuple(parties))


BALANCED = (
    Element("works", "1.2.3", 900),
    Element("works", "1.2.3", 350, "drive"),
    Element("works", "1.2.3", 300, "drive", 500),
    Element("farm", "1.2.3", 600),
    Element("farm", "1.2.3", 200, "drive", 700),
)


def _script(network, closed, source):
    for name, entries in SPECTRA.items():
        percents, angles = (" ".join(map(str, column)) for column in zip(*entries, strict=True))
        yield f"new spectrum.{name} numharm=6 harmonic={list(ORDERS)} %mag=[{percents}] angle=[{angles}]"
    yield f"edit vsource.source scantype=none spectrum={'grid' if source < 0 else 'none'}"
    yield "new wiredata.w gmrac=0.0052 diam=0.014 rac=0.25 runits=km radunits=m gmrunits=m"
    yield "new linegeometry.flat nconds=4 nphases=3 reduce=yes"
    for number, (x, height) in enumerate([(-1.1, 10), (0, 10), (1.1, 10), (0.4, 8.5)], 1):
        yield f"~ cond={number} wire=w x={x} h={height} units=m"
    rolls = ["1.2.3", "2.3.1", "3.1.2"] if network.is_transposed else ["1.2.3"] * 3
    for start, end, nodes in zip(("grid", "a", "b"), ("a", "b", "end"), rolls, strict=True):
        yield f"new line.{end} bus1={start}.{nodes} bus2={end}.{nodes} geometry=flat length=1.3 units=km"
    yield "new reactor.utility bus1=end bus2=pcc r=1e-5 x=0"
    yield from (f"new reactor.{name} bus1=pcc bus2={name} r=1e-5 x=0" for name in PARTIES[1:])
    for number, (element, is_on) in enumerate(zip(network.elements, closed, strict=True)):
        count = len(element.nodes.split("."))
        is_star = count == 1 or (count == 3 and network.wiring == "4-wire")
        place = f"bus1={element.party}.{element.nodes} phases={3 if count == 3 else 1}"
        place += f" conn={'wye' if is_star else 'delta'} kv={11 / np.sqrt(3) if count == 1 else 11}"
        if is_on and element.spectrum == "bank":
            yield f"new capacitor.e{number} {place} kvar={element.kva}"
        elif is_on:
            spectrum = element.spectrum if number == source else "none"
            yield f"new load.e{number} {place} kva={element.kva} pf=0.93 model=2 spectrum={spectrum}"


@cache
def _solve(network, closed, source):
    with TemporaryDirectory() as folder:  # OpenDSS saves the fundamental's voltages in a file
        dss.Basic.AllowChangeDir(False)
        dss.Basic.DataPath(folder)
        return _solution(network, closed, source)


def _solution(network, closed, source):
    """[voltage then each meter's current, phase, order], with one element's source alone, or the grid's."""
    head = ["clear", "set defaultbasefrequency=50", "new circuit.c bus1=grid basekv=11 pu=1.03"]
    head += ["~ r1=0.06 x1=0.6 r0=0.06 x0=0.55"]
    dss.Text.Commands([*head, *_script(network, closed, source), "set tolerance=1e-10", "solve"])
    solved = []
    for order in ORDERS:
        if order > 1:
            dss.Text.Commands(["set mode=harmonics"] * (order == 3) + [f"set harmonics=[{order}]", "solve"])
        dss.Circuit.SetActiveBus("pcc")
        rows = [np.array(dss.Bus.Voltages()).view(complex)[np.argsort(dss.Bus.Nodes())]]
        for name in PARTIES:
            dss.Circuit.SetActiveElement(f"reactor.{name}")
            rows.append(np.array(dss.CktElement.Currents()).view(complex)[:3])
        solved.append(rows)
    solved = np.moveaxis(np.array(solved), 0, 2)
    if network.wiring == "3-wire":  # its meters make their own star point
        solved[0] -= solved[0].mean(axis=0)
    return solved * np.exp(-1j * np.angle(solved[0, 0, 0]) * np.array(ORDERS))


def record(network, hours, seed):
    """Each meter's frames, and the true shares in per cent: [window, party, phase and all, harmonic]."""
    rng, count = np.random.default_rng(seed), round(hours * 3600 / PERIOD_S)
    time = PERIOD_S * np.arange(1.0, count + 1)

    def noise(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def switching(dwell_s):
        flips = np.cumsum(rng.gamma(3, dwell_s / 3, 500))
        return (np.searchsorted(flips, time) % 2 == 0) | (dwell_s == 0)

    closed = np.array([switching(element.dwell_s) for element in network.elements]).T
    sources = {-1: "utility"} | {
        number: element.party
        for number, element in enumerate(network.elements)
        if element.spectrum not in ("none", "bank")
    }
    whole = np.zeros((count, 1 + len(PARTIES), 3, len(ORDERS)), complex)
    alone = np.zeros((len(PARTIES), count, 3, len(ORDERS) - 1), complex)
    for source, party in sources.items():
        level = 1 + lfilter([0.004], [1, -0.99], noise(count, len(ORDERS) - 1), axis=0)
        for state in np.unique(closed, axis=0):
            own, solved = (closed == state).all(axis=1), _solve(network, tuple(state.tolist()), source)
            part = solved[..., 1:] * level[own, None, None]
            whole[own, ..., 0] = solved[..., 0]
            whole[own, ..., 1:] += part
            alone[PARTIES.index(party), own] += part[:, 0]

    def sensed(signal):
        gain = (1 + rng.normal(0, 0.002, (3, 1))) * np.exp(1j * rng.normal(0, 3e-4, (3, 1)) * ORDERS)
        return signal * gain + 3e-5 * np.abs(signal).max() * noise(*signal.shape)

    frames = [
        Frames.from_phasors(name, START + time, ORDERS, sensed(whole[:, 0]), sensed(whole[:, 1 + party]))
        for party, name in enumerate(PARTIES)
    ]
    sums = (
        (alone * whole[:, 0, :, 1:].conj())
        .real.reshape(len(PARTIES), -1, 200, 3, len(ORDERS) - 1)
        .sum(axis=2)
    )
    sums = np.concatenate([sums, sums.sum(axis=2, keepdims=True)], axis=2)
    return frames, (100 * sums / (sums.sum(axis=0) + 1e-300)).swapaxes(0, 1)


def table(results, truth):
    """[row, truth, share, low, high] of all phases, and of single ones, where there is distortion."""
    rows = {False: [], True: []}
    for row in results.contributions:
        if row.party in PARTIES and row.order.isdigit() and row.level_pct > 0.3 and row.time > START + 1800:
            window, phase = round((row.time - START) / 600) - 1, ("L1", "L2", "L3", "all").index(row.phase)
            true = truth[window, PARTIES.index(row.party), phase, ORDERS.index(int(row.order)) - 1]
            rows[phase < 3].append((true, row.share_pct, row.share_low_pct, row.share_high_pct))
    return np.array(rows[False]), np.array(rows[True])

"""Four published ways to find the admittances, each put through the same share formula as harmd's.

Each is worked in an order's natural sequence, and lends its result to the weak components. All but the first
take the customers as ideal current sources, as is usual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.scenarios import Scenario, fault_level_mva
from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.frames import Detail, Frames
from harmd.core.results import WINDOW_S
from harmd.core.site import UNMETERED, Bus

FEWEST_READINGS = 12  # where a window holds fewer, a fit reaches back for this many
DOMINANT_FRACTION = 0.1


@dataclass(frozen=True)
class Series:
    """One party at one order, by [reading, component]. Current and power flow from the bus into the party."""

    time: Reals
    voltage: Phasors
    current: Phasors
    power: Phasors  # I V*
    natural: int

    def within(self, end: float) -> Mask:
        return (self.time > end - WINDOW_S) & (self.time <= end)

    def recent(self, end: float) -> tuple[Phasors, Phasors]:
        """The natural sequence's voltage and current in the window, or further back if it holds too few."""
        count = max(int(self.within(end).sum()), FEWEST_READINGS)
        chosen = np.flatnonzero(self.time <= end)[-count:]
        return self.voltage[chosen, self.natural], self.current[chosen, self.natural]


@dataclass(frozen=True)
class Recording:
    """One order of a scenario's readings, by party."""

    scenario: Scenario
    order: int
    parties: dict[str, Series]

    @classmethod
    def of(cls, scenario: Scenario, batches: list[Frames], order: int) -> "Recording":
        by_meter, parties = {frames.meter: frames for frames in batches}, {}
        for party in scenario.bus.parties:
            frames = by_meter[party.meter]
            frames = frames[frames.flags == 0]
            basis = basis_for(scenario.bus.wiring, frames.detail is Detail.PHASORS)
            column, sign = frames.orders.tolist().index(order), -1 if party.role == "utility" else 1
            voltage = frames.voltage[..., column] @ basis.to_components.T
            current = sign * frames.current[..., column] @ basis.to_components.T
            given = frames.power
            power = current * voltage.conj() if given is None else sign * given[..., column].conj()
            natural = basis.labels(order).index(basis.natural(order))
            parties[party.name] = Series(frames.time, voltage, current, power, natural)
        return cls(scenario, order, parties)

    @property
    def utility(self) -> str:
        return self.scenario.substation.supply.name

    def shares_pct(self, admittances: dict[str, complex], end: float) -> dict[str, float]:
        """Re[(Y_k - S_k) / sum(Y)], where S_k = sum(I_k V*) / sum |V|^2. A party not named has Y_k = 0."""
        total, shares = sum(admittances.values()), {}
        for name, series in self.parties.items():
            chosen = series.within(end)
            seen = series.power[chosen].sum() / (np.abs(series.voltage[chosen]) ** 2).sum()
            shares[name] = 100 * float(((admittances.get(name, 0) - seen) / total).real)
        return shares | {UNMETERED: 100 - sum(shares.values())}


def one_pair(recording: Recording, end: float) -> dict[str, complex]:
    """This window's means and the last one's give every party its admittance (Kasemuana 2020)."""
    admittances = {}
    for name, series in recording.parties.items():
        before, after = series.within(end - WINDOW_S), series.within(end)
        if not before.any():  # the first window is split in two
            before = series.time <= end - WINDOW_S / 2
            after = after & ~before
        current, voltage = series.current[:, series.natural], series.voltage[:, series.natural]
        step_a = current[after].mean() - current[before].mean()
        admittances[name] = step_a / (voltage[after].mean() - voltage[before].mean())
    return admittances


def regression(recording: Recording, end: float) -> dict[str, complex]:
    """Least squares of V = E + Z I at the incomer."""
    voltage, current = recording.parties[recording.utility].recent(end)
    return {recording.utility: 1 / _slope(voltage - voltage.mean(), current - current.mean())}


def dominant_fluctuation(recording: Recording, end: float) -> dict[str, complex]:
    """Least squares on the largest tenth of the changes in the incomer's current from reading to reading."""
    voltage, current = map(np.diff, recording.parties[recording.utility].recent(end))
    largest = np.abs(current) >= np.quantile(np.abs(current), 1 - DOMINANT_FRACTION)
    return {recording.utility: 1 / _slope(voltage[largest], current[largest])}


def nameplate(recording: Recording, end: float) -> dict[str, complex]:
    """Z = jhX, from the configured fault level or else the true one at the start."""
    site = recording.scenario.substation
    mva = recording.scenario.fault_level_mva or fault_level_mva(site.supply)
    return {recording.utility: 1 / (1j * recording.order * site.nominal_kv**2 / mva)}


def plain_regression(bus: Bus, batches: list[Frames], order: int) -> Callable[[float], dict[str, float]]:
    """Least squares of |V| on each feeder's |I|, over all the record. It gives shares by window."""
    by_meter, time = {frames.meter: frames for frames in batches}, batches[0].time
    feeders = [party for party in bus.parties if party.role == "customer"]

    def rms(frames: Frames, values: Phasors) -> Reals:
        squares = (np.abs(values[..., frames.orders.tolist().index(order)]) ** 2).mean(axis=1)
        return np.interp(time, frames.time, np.sqrt(squares))

    voltage = rms(batches[0], batches[0].voltage)
    currents = np.array([rms(by_meter[party.meter], by_meter[party.meter].current) for party in feeders])
    slopes = np.linalg.lstsq(np.vstack([currents, np.ones(len(time))]).T, voltage)[0][:-1]

    def shares_pct(end: float) -> dict[str, float]:
        chosen = (time > end - WINDOW_S) & (time <= end)
        shares = 100 * slopes * (currents[:, chosen] @ voltage[chosen]) / (voltage[chosen] ** 2).sum()
        return dict(zip((party.name for party in feeders), shares, strict=True)) | {
            "utility": 100 - shares.sum()
        }

    return shares_pct


def _slope(voltage: Phasors, current: Phasors) -> complex:
    return complex(np.vdot(current, voltage) / np.vdot(current, current))


Method = Callable[[Recording, float], dict[str, complex]]

METHODS: dict[str, Method] = {
    "One pair": one_pair,
    "Regression": regression,
    "Fluctuation": dominant_fluctuation,
    "Nameplate": nameplate,
}


def applies(method: Method, batches: list[Frames]) -> bool:
    """Only the nameplate does without angles."""
    return method is nameplate or all(frames.detail is Detail.PHASORS for frames in batches)

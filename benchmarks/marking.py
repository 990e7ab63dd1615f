"""Runs a scenario, and marks harmd and the published methods against the simulator's truth."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.published import Method, Recording, plain_regression
from benchmarks.scenarios import HOUR_S, Scenario
from harmd.core.components import basis_for
from harmd.core.frames import Detail, Frames
from harmd.core.results import ALL_PHASES, MINUTE_S, WINDOW_S, Results
from harmd.core.site import Accuracy, Bus
from harmd.engine.engine import Engine
from harmd.simulator.circuit import Truth
from harmd.simulator.simulation import Simulation

LEAST_LEVEL_PCT = 0.3  # nobody disputes a smaller order
# Silence must not be a way to score well.
MISSING_SHARE_POINTS, MISSING_IMPEDANCE_PCT = 50.0, 100.0


class Mark(NamedTuple):
    """One party's share of one order in one window."""

    party: str
    order: int
    settled: bool
    error: float
    covered: bool
    width: float
    z_error_pct: float | None  # on the utility's marks


class Score(NamedTuple):
    """In points of share, unless a name says otherwise."""

    error: float
    p95: float
    covered_pct: float
    width: float
    z_error_pct: float

    @classmethod
    def of(cls, marks: Iterable[Mark]) -> "Score":
        """Coverage counts every window; the rest count only the settled ones."""
        every = list(marks)
        settled = [mark for mark in every if mark.settled]
        errors = [mark.error for mark in settled]
        z_errors = [mark.z_error_pct for mark in settled if mark.z_error_pct is not None]
        return cls(
            float(np.mean(errors)),
            float(np.percentile(errors, 95)),
            100 * float(np.mean([mark.covered for mark in every])),
            float(np.median([mark.width for mark in settled])),
            float(np.median(z_errors)) if z_errors else math.nan,
        )


def slowed(frames: Frames, period_s: float) -> Frames:
    """The rms magnitudes over each period."""
    ends, starts, counts = np.unique(np.ceil(frames.time / period_s), return_index=True, return_counts=True)
    v_rms, i_rms = (
        np.sqrt(np.add.reduceat(np.abs(part) ** 2, starts) / counts[:, None, None])
        for part in (frames.voltage, frames.current)
    )
    return Frames.from_magnitudes(frames.meter, ends * period_s, frames.orders, v_rms, i_rms)


@dataclass
class Trial:
    """One scenario's readings and truth, for one seed."""

    scenario: Scenario
    seed: int

    def __post_init__(self) -> None:
        simulation, seconds = Simulation(self.scenario.substation, self.seed), self.scenario.hours * HOUR_S
        self.batches = simulation.frames(seconds)
        if period_s := self.scenario.panel_s:
            self.batches = [slowed(b, period_s) if b.detail is Detail.MAGNITUDES else b for b in self.batches]
        ends = simulation.start + WINDOW_S * np.arange(1, seconds // WINDOW_S + 1)
        self._truths = [simulation.truth(end) for end in ends.tolist()]
        self._settled = simulation.start + self.scenario.settled_s

    def run(self, bus: Bus | None = None, accuracy: Mapping[str, Accuracy] | None = None) -> Results:
        """By default the engine is told the scenario's configuration and the meters' data sheets."""
        engine = Engine([bus or self.scenario.bus], accuracy or self.scenario.substation.accuracy)
        for frames in self.batches:
            engine.feed(frames)
        results = engine.advance()
        results.extend(engine.finish())
        return results

    def marks(self, results: Results) -> list[Mark]:
        rows = {(r.time, r.party, r.order): r for r in results.contributions if r.phase == ALL_PHASES}
        utility, marks = self.scenario.substation.supply.name, []
        natural = basis_for(self.scenario.bus.wiring, angles=True).natural
        impedances = {
            (r.time, r.order): complex(r.r_ohm, r.x_ohm)
            for r in results.thevenin
            if r.party == utility and r.component == natural(r.order) and None not in (r.r_ohm, r.x_ohm)
        }
        for truth, order in self._marked():
            found, true_ohm = impedances.get((truth.time, order)), truth.impedance_ohm(utility, order)
            z_error = MISSING_IMPEDANCE_PCT if found is None else 100 * abs(found / true_ohm - 1)
            for party in truth.parties:
                row, share = rows.get((truth.time, party, str(order))), truth.share_pct(party, order)
                if row is None or row.share_pct is None:
                    mark = MISSING_SHARE_POINTS, False, 100.0
                else:
                    low, high = row.share_low_pct, row.share_high_pct
                    mark = abs(row.share_pct - share), low <= share <= high, high - low
                settled = truth.time > self._settled
                marks.append(Mark(party, order, settled, *mark, z_error if party == utility else None))
        return marks

    def errors(self, method: Method) -> list[float]:
        """A published method's errors, on the same settled shares as harmd's."""
        orders = self.scenario.substation.orders[1:]
        recordings = {order: Recording.of(self.scenario, self.batches, order) for order in orders}
        errors = []
        for truth, order in self._marked():
            if truth.time > self._settled:
                shares = recordings[order].shares_pct(method(recordings[order], truth.time), truth.time)
                errors += [abs(shares[party] - truth.share_pct(party, order)) for party in truth.parties]
        return errors

    def regression_errors(self) -> list[float]:
        """Likewise for plain regression of the magnitudes."""
        orders, bus, errors = self.scenario.substation.orders[1:], self.scenario.bus, []
        batches = [slowed(frames, MINUTE_S) for frames in self.batches]
        fits = {order: plain_regression(bus, batches, order) for order in orders}
        for truth, order in self._marked():
            if truth.time > self._settled:
                shares = fits[order](truth.time)
                errors += [abs(shares.get(name, 0) - truth.share_pct(name, order)) for name in truth.parties]
        return errors

    def _marked(self) -> Iterator[tuple[Truth, int]]:
        for truth in self._truths:
            yield from ((truth, h) for h in truth.orders[1:] if truth.level_pct(h) > LEAST_LEVEL_PCT)

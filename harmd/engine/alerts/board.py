"""All of one bus's detectors, and when each is consulted."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from harmd.engine.alerts.ledger import Ledger
from harmd.engine.alerts.missing_data import SilenceWatch, review_staleness
from harmd.engine.alerts.network import IMPEDANCE_CHANGE, PROOF_S, ImpedanceWatch, ResonanceWatch
from harmd.engine.alerts.shifts import CONTRIBUTION_SHIFT, ClosedWindow, ShiftWatch
from harmd.engine.impedance.circuit import Model
from harmd.engine.shares.emission import CircuitSummary, Emission


@dataclass
class Board:
    silence: SilenceWatch
    shifts: list[ShiftWatch]  # per party
    impedances: list[ImpedanceWatch]
    resonance: ResonanceWatch = field(default_factory=ResonanceWatch)
    ledger: Ledger = field(default_factory=Ledger)
    since: float = math.inf  # the first window with shares

    @classmethod
    def empty(cls, parties: int) -> Self:
        silence = SilenceWatch([0.0] * (parties - 1), [0] * (parties - 1))
        return cls(
            silence, [ShiftWatch() for _ in range(parties)], [ImpedanceWatch() for _ in range(parties)]
        )

    def adopt(self, party: int, earlier: Self, was: int) -> None:
        """Carry on watching a party that had another place in an `earlier` configuration."""
        self.shifts[party], self.impedances[party] = earlier.shifts[was], earlier.impedances[was]
        self.since = earlier.since

    def review(self, model: Model, summary: CircuitSummary, emission: Emission, window: ClosedWindow) -> None:
        """Take a window that has shares."""
        roster, ledger, limits, end = model.roster, self.ledger, window.criteria.thresholds, window.time
        self.since = min(self.since, end)
        for party in np.flatnonzero(summary.in_use).tolist():
            has_moved = self.impedances[party].review(summary, party, roster, limits, end, ledger)
            self.shifts[party].has_states = bool(model.parties[party].states.resting)
            if has_moved and summary.is_impedance[party]:
                self._excuse(self.shifts[party], roster.names[party], end)
        self.review_shifts(emission, window)
        self.resonance.review(summary, roster, limits, end, ledger)
        review_staleness(model, summary.in_use, self.since, limits.stale_s, end, ledger)

    def _excuse(self, watch: ShiftWatch, supply: str, end: float) -> None:
        """A supply's E moves with its impedance, as when a bank magnifies the background: one event."""
        watch.excused_at = end
        change, shift = (self.ledger.find(kind, supply) for kind in (IMPEDANCE_CHANGE, CONTRIBUTION_SHIFT))
        if change and change.time == end:
            watch.changed_at = end
            if shift and shift.time > end - PROOF_S:
                self.ledger.clear(shift, end, "explained by a change of its impedance")

    def review_shifts(self, emission: Emission, window: ClosedWindow) -> None:
        """Of the parties whose emission it holds."""
        for party, watch in enumerate(self.shifts):
            watch.review(emission, party, window, self.ledger)

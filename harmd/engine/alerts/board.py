"""All of one bus's detectors, and when each is consulted."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.alerts.missing_data import SilenceWatch, review_staleness
from harmd.engine.alerts.network import ImpedanceWatch, ResonanceWatch
from harmd.engine.alerts.shifts import ShiftWatch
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

    def review(
        self, model: Model, summary: CircuitSummary, emission: Emission, limits: Thresholds, end: float
    ) -> None:
        """Take a window that has shares."""
        roster, ledger = model.roster, self.ledger
        self.since = min(self.since, end)
        for party in np.flatnonzero(summary.in_use).tolist():
            self.impedances[party].review(summary, party, roster, limits, end, ledger)
        self.review_shifts(emission, roster, limits, end)
        self.resonance.review(summary, roster, limits, end, ledger)
        review_staleness(model, summary.in_use, self.since, limits.stale_s, end, ledger)

    def review_shifts(self, emission: Emission, roster: Roster, limits: Thresholds, end: float) -> None:
        """Of the parties whose emission it holds."""
        for party, watch in enumerate(self.shifts):
            watch.review(emission, party, roster, limits, end, self.ledger)

"""All of one bus's detectors, and when each is consulted."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from harmd.core.site import Thresholds
from harmd.engine.alerts import staleness
from harmd.engine.alerts.impedance import ImpedanceWatch
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.alerts.resonance import ResonanceWatch
from harmd.engine.alerts.shifts import ShiftWatch
from harmd.engine.alerts.silence import Silence
from harmd.engine.emission import Emission
from harmd.engine.model import Model
from harmd.engine.profile import Profile


@dataclass
class Board:
    silence: Silence
    shifts: list[ShiftWatch]  # per party
    impedances: list[ImpedanceWatch]
    resonance: ResonanceWatch = field(default_factory=ResonanceWatch)
    ledger: Ledger = field(default_factory=Ledger)
    since: float = math.inf  # the first window with shares

    @classmethod
    def empty(cls, parties: int) -> Self:
        silence = Silence([0.0] * (parties - 1), [0] * (parties - 1))
        return cls(
            silence, [ShiftWatch() for _ in range(parties)], [ImpedanceWatch() for _ in range(parties)]
        )

    def adopt(self, party: int, earlier: Self, was: int) -> None:
        """Carry on watching a party that had another place in an `earlier` configuration."""
        self.shifts[party], self.impedances[party] = earlier.shifts[was], earlier.impedances[was]
        self.since = earlier.since

    def review(
        self, model: Model, profile: Profile, emission: Emission, limits: Thresholds, end: float
    ) -> None:
        """Take a window that has shares."""
        roster, ledger = model.roster, self.ledger
        self.since = min(self.since, end)
        for party in np.flatnonzero(profile.in_use).tolist():
            self.impedances[party].review(profile, party, roster, limits, end, ledger)
        for party, watch in enumerate(self.shifts):
            watch.review(emission, party, roster, limits, end, ledger)
        self.resonance.review(profile, roster, limits, end, ledger)
        staleness.review(model, profile.in_use, self.since, limits.stale_s, end, ledger)

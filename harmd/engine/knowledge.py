"""What has been learnt about each party of a bus, and how it is kept up to date."""

from dataclasses import dataclass, field, replace

import numpy as np

from harmd.engine.arrays import Ints, Mask, some
from harmd.engine.banks import Bank
from harmd.engine.estimate import Estimate
from harmd.engine.evidence import Evidence
from harmd.engine.noise import Fluctuations, Quiet
from harmd.engine.pairs import Comparison
from harmd.engine.steps import Geometry

MOST_PAIRS = {True: 240, False: 120}  # for a utility, and for a customer
OLDEST_PAIR_S = 7 * 86400.0
DISCONNECTED = 0.01  # of its peak load: below this a customer's breaker is taken to be open


@dataclass
class Knowledge:
    """About one party."""

    is_utility: bool
    evidence: Evidence | None = None
    fluctuations: Fluctuations | None = None
    bank: Bank = field(default_factory=Bank)
    estimates: list[Estimate] = field(default_factory=list)  # per path
    peak_load_s: float = 0.0
    fitted_at: float = -np.inf
    has_new_pair: bool = False  # since then
    has_changed: bool = False  # its pairs proved a change of impedance during the open window

    @property
    def steps(self) -> int:
        """How many of its pairs come from load steps."""
        return int(np.count_nonzero(self.evidence.is_step)) if self.evidence else 0

    @property
    def is_doubted(self) -> bool:
        return any(some(estimate.doubt) for estimate in self.estimates)

    def is_connected(self, load_s: complex) -> bool:
        return self.is_utility or abs(load_s) > DISCONNECTED * self.peak_load_s

    def take_pair(self, pair: Comparison, party: int, angles: bool) -> None:
        one, self.has_new_pair = slice(party, party + 1), True
        kept = pair.middle.shape[2] if self.is_utility or not angles else 0
        self._remember(
            Evidence(
                time=np.array([pair.time]),
                is_step=np.array([True]),
                spread=np.array([pair.spread]),
                v1=pair.v1[one],
                v1_change=pair.v1_change[one],
                i1_change=pair.i1_change[one],
                load_s=pair.i1[one] / pair.v1[one],
                bank_s=np.array([self.bank.levels_s[-1]]),
                change=pair.change[one].astype(np.float32),
                middle=pair.middle[one, :, :kept].astype(np.float32),
            )
        )

    def take_quiet(self, quiet: Quiet, party: int, customers: Mask, geometry: Geometry) -> None:
        latest = Fluctuations.of(quiet, party, customers, geometry)
        if self.fluctuations is None:
            self.fluctuations = latest
        else:
            self.fluctuations.add(latest)
        if self.fluctuations.is_ripe:
            pairs, self.fluctuations = self.fluctuations.as_pairs(), None
            if pairs:
                self._remember(pairs)

    def all_evidence(self) -> Evidence | None:
        """The pairs, with those from the fluctuations that are still being gathered."""
        unripe = self.fluctuations.as_pairs() if self.fluctuations else None
        return _in_order(self.evidence, unripe) if unripe else self.evidence

    def forget_before(self, time: float) -> None:
        if self.evidence and self.evidence.time[0] < time:
            self.evidence = self.evidence[self.evidence.time >= time] or None
        if self.fluctuations and self.fluctuations.began < time:
            self.fluctuations = None

    def redate(self, now: float) -> None:
        """After a clock was put back: nothing can have been learnt in the future."""
        if self.evidence and self.evidence.time[-1] > now:
            self.evidence = replace(self.evidence, time=np.minimum(self.evidence.time, now))
        self.bank.times = [min(time, now) for time in self.bank.times]
        self.fluctuations, self.fitted_at = None, min(self.fitted_at, now)

    def expire(self, now: float) -> None:
        self.forget_before(now - OLDEST_PAIR_S)
        if self.bank.times and self.bank.times[-1] < now - OLDEST_PAIR_S:  # it has become a fixed bank
            self.bank = Bank()
            self.evidence = self.evidence and replace(self.evidence, bank_s=0 * self.evidence.bank_s)

    def forget_since(self, time: float) -> None:
        self.evidence = self.evidence and (self.evidence[self.evidence.time < time] or None)
        self.fluctuations, self.estimates, self.peak_load_s = None, [], 0.0
        if self.bank.times and self.bank.times[-1] >= time:
            self.bank, self.evidence = Bank(), None

    def move_to(self, old: Ints, new: Ints) -> None:
        self.evidence = self.evidence and self.evidence.over(old, new)
        if self.fluctuations:
            self.fluctuations.move_to(old, new)
        self.estimates = []

    def _remember(self, pairs: Evidence) -> None:
        evidence = _in_order(self.evidence, pairs)
        surplus = len(evidence) - MOST_PAIRS[self.is_utility]
        # Steps are worth more than fluctuations, which may fill only a third of a full memory.
        if surplus > 0:
            weak = ~evidence.is_step
            dropped = max(min(surplus, int(np.count_nonzero(weak)) - len(evidence) // 3), 0)
            if dropped:
                evidence = evidence[~weak | (weak.cumsum() > dropped)]
            evidence = evidence[surplus - dropped :]
        self.evidence = evidence


def _in_order(evidence: Evidence | None, more: Evidence) -> Evidence:
    if evidence is None:
        return more
    joined = evidence.followed_by(more)
    return joined if evidence.time[-1] <= more.time[0] else joined[np.argsort(joined.time, kind="stable")]

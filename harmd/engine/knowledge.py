"""What has been learnt about each party of a bus, and how it is kept up to date."""

from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Ints, some
from harmd.engine.banks import Bank
from harmd.engine.estimate import Estimate
from harmd.engine.evidence import Evidence
from harmd.engine.fluctuations import Fluctuations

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
        return self.evidence.steps if self.evidence else 0

    @property
    def is_doubted(self) -> bool:
        return any(some(estimate.doubt) for estimate in self.estimates)

    def is_connected(self, load_s: complex) -> bool:
        return self.is_utility or abs(load_s) > DISCONNECTED * self.peak_load_s

    def take_pair(self, pair: Evidence, angles: bool) -> None:
        if angles and not self.is_utility:
            pair = pair.without_middle()  # of no use to a customer's estimate
        self.has_new_pair = True
        self._remember(pair.but(bank_s=self.bank.levels_s[-1]))

    def take_fluctuations(self, latest: Fluctuations) -> None:
        self.fluctuations = self.fluctuations + latest if self.fluctuations else latest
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
            self.evidence = self.evidence.but(time=np.minimum(self.evidence.time, now))
        self.bank.times = [min(time, now) for time in self.bank.times]
        self.fluctuations, self.fitted_at = None, min(self.fitted_at, now)

    def expire(self, now: float) -> None:
        self.forget_before(now - OLDEST_PAIR_S)
        if self.bank.times and self.bank.times[-1] < now - OLDEST_PAIR_S:  # it has become a fixed bank
            self.bank = Bank()
            self.evidence = self.evidence and self.evidence.but(bank_s=0)

    def forget_since(self, time: float) -> None:
        self.evidence = self.evidence and (self.evidence[self.evidence.time < time] or None)
        self.fluctuations, self.estimates, self.peak_load_s = None, [], 0.0
        if self.bank.times and self.bank.times[-1] >= time:
            self.bank, self.evidence = Bank(), None

    def move_to(self, old: Ints, new: Ints) -> None:
        self.evidence = self.evidence and self.evidence.over(old, new)
        self.fluctuations = self.fluctuations and self.fluctuations.over(old, new)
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

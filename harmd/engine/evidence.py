"""What is remembered about one party: the pairs in which it stayed still."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.engine.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.engine.orders import reindex


@dataclass(frozen=True)
class Evidence:
    """Pairs, oldest first."""

    time: Reals
    is_step: Mask  # false for a pair distilled from small fluctuations
    spread: Reals  # drift variance, against that of the quiet differences
    v1: Reals
    v1_change: Reals
    i1_change: Phasors
    load_s: Phasors  # the party's fundamental admittance
    bank_s: Reals  # the level of its switched capacitors
    change: Array  # [pair, order, observable], B less A, in single precision
    middle: Array  # their mean; a customer whose meter gives angles has no use for it

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, pairs: slice | Mask | Ints) -> Self:
        return type(self)(*[values[pairs] for values in vars(self).values()])

    def followed_by(self, later: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))

    def over(self, old: Ints, new: Ints) -> Self:
        """The same pairs, for another set of orders."""
        return replace(
            self, change=reindex(self.change, old, new, 1), middle=reindex(self.middle, old, new, 1)
        )

"""What is remembered about one party: the pairs in which it stayed still."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.engine.orders import reindex

_COLUMNS = {"time": 0, "is_step": 1, "spread": 2, "v1": 3, "v1_change": 4, "bank_s": 5}
_COMPLEX_COLUMNS = {"i1_change": 3, "load_s": 4}  # each takes two, after those
_WIDTH = 10


@dataclass(frozen=True)
class Evidence:
    """Pairs, oldest first. They lie in two arrays, so that one more is quickly added."""

    facts: Reals  # [pair, column]
    values: Array  # [pair, change and middle, order, observable], in single precision

    @classmethod
    def of(cls, change: Reals, middle: Reals, **facts: ArrayLike) -> Self:
        """`facts` are named as the properties are. Those left out are zero."""
        values = np.stack([change, middle], axis=-3, dtype=np.float32)
        return cls(np.zeros((*values.shape[:-3], _WIDTH)), values).but(**facts)

    def but(self, **facts: ArrayLike) -> Self:
        """The same pairs, with other values for some of the facts."""
        table = self.facts.copy()
        for name, value in facts.items():
            if name in _COLUMNS:
                table[..., _COLUMNS[name]] = value
            else:
                table.view(np.complex128)[..., _COMPLEX_COLUMNS[name]] = value
        return type(self)(table, self.values)

    @property
    def time(self) -> Reals:
        return self.facts[:, _COLUMNS["time"]]

    @property
    def is_step(self) -> Mask:
        """False for a pair distilled from small fluctuations."""
        return self.facts[:, _COLUMNS["is_step"]] > 0

    @property
    def steps(self) -> int:
        return int(np.count_nonzero(self.is_step))

    @property
    def spread(self) -> Reals:
        """The drift variance, against that of the quiet comparisons."""
        return self.facts[:, _COLUMNS["spread"]]

    @property
    def v1(self) -> Reals:
        return self.facts[:, _COLUMNS["v1"]]

    @property
    def v1_change(self) -> Reals:
        return self.facts[:, _COLUMNS["v1_change"]]

    @property
    def bank_s(self) -> Reals:
        """The level of the party's switched capacitors."""
        return self.facts[:, _COLUMNS["bank_s"]]

    @property
    def i1_change(self) -> Phasors:
        return self.facts.view(np.complex128)[:, _COMPLEX_COLUMNS["i1_change"]]

    @property
    def load_s(self) -> Phasors:
        """The party's fundamental admittance."""
        return self.facts.view(np.complex128)[:, _COMPLEX_COLUMNS["load_s"]]

    @property
    def change(self) -> Array:
        """[pair, order, observable]: B less A."""
        return self.values[:, 0]

    @property
    def middle(self) -> Array:
        """Their mean, unless it was dropped."""
        return self.values[:, 1]

    def without_middle(self) -> Self:
        return type(self)(self.facts, self.values[:, :1])

    def __len__(self) -> int:
        return len(self.facts)

    def __getitem__(self, pairs: int | slice | Mask | Ints) -> Self:
        return type(self)(self.facts[pairs], self.values[pairs])

    def followed_by(self, later: Self) -> Self:
        return type(self)(
            np.concatenate([self.facts, later.facts]), np.concatenate([self.values, later.values])
        )

    def over(self, old: Ints, new: Ints) -> Self:
        """The same pairs, for another set of orders."""
        return type(self)(self.facts, reindex(self.values, old, new, 2))

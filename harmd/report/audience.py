"""Whom a report is for, and so which parties it may name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from harmd.core.errors import InputError
from harmd.core.site import UNMETERED, Bus
from harmd.core.wording import did_you_mean
from harmd.quality.limits.assessment import utilities

OTHERS = "other customers"


@dataclass(frozen=True, slots=True)
class Audience:
    """The operator, who sees all, unless `customer` is set. Then a party is hidden unless it is listed."""

    customer: str | None = None
    named: frozenset[str] = frozenset()
    others: str = OTHERS

    @classmethod
    def of_customer(cls, name: str, buses: Sequence[Bus]) -> Self:
        """`buses` are one bus as it was configured at different times."""
        parties = [party for bus in buses for party in bus.parties]
        customers = {party.name for party in parties if party.role == "customer"}
        if name not in customers:
            choices = ", ".join(f'"{known}"' for known in sorted(customers)) or "none"
            hint = did_you_mean(name, customers) or f" It has: {choices}."
            raise InputError(f'--customer: bus "{buses[-1].name}" has no customer "{name}" then.{hint}')
        supplies = {party for bus in buses for party in utilities(bus)}
        named, others = frozenset({name} | (supplies - customers)), OTHERS
        while others in named:
            others += " (merged)"
        return cls(name, named, others)

    def sees(self, party: str) -> bool:
        """Not so for `unmetered` in a customer's copy: while a meter is silent, its party is in there."""
        return self.customer is None or party in self.named

    def label(self, party: str) -> str:
        """The name under which a party's share is given."""
        return party if party == UNMETERED or self.sees(party) else self.others


OPERATOR = Audience()

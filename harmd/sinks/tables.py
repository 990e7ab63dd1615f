"""The kinds of result row, as the store and InfluxDB both name and key them.

Columns come from each row type's fields. A new column needs only a field with a default, and a new kind
of row one entry here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from harmd.engine.results import (
    Alert,
    Compliance,
    Contribution,
    Indices,
    Pair,
    Results,
    Survey,
    Thevenin,
    Window,
)

Row = TypeVar("Row", bound=NamedTuple)


@dataclass(frozen=True)
class Table(Generic[Row]):
    """`name` is both the store's table and InfluxDB's measurement."""

    name: str
    attribute: str  # of Results
    row: type[Row]
    key: tuple[str, ...]  # what tells apart the rows of one bus and time

    @cached_property
    def columns(self) -> dict[str, type]:
        """Each column's plain type: bool, int, float, str or bytes."""
        return {name: _plain_type(hint) for name, hint in get_type_hints(self.row).items()}

    def rows_in(self, results: Results) -> list[Row]:
        rows: list[Row] = getattr(results, self.attribute)
        return rows


def _plain_type(hint: Any) -> type:
    """The type behind `X`, `X | None` or a Literal."""
    first = get_args(hint)[0] if get_origin(hint) else hint
    return first if isinstance(first, type) else type(first)


CONTRIBUTION = Table("contribution", "contributions", Contribution, ("party", "phase", "order"))
LIVE = Table("contribution_live", "live", Contribution, ("party", "phase", "order"))
THEVENIN = Table("thevenin", "thevenin", Thevenin, ("party", "component", "order"))
PAIR = Table("pair", "pairs", Pair, ("used_for",))
ALERT = Table("alert", "alerts", Alert, ("party", "kind", "order"))
WINDOW = Table("window", "windows", Window, ())
COMPLIANCE = Table("compliance", "compliance", Compliance, ("party", "standard", "quantity", "statistic"))
INDICES = Table("indices", "indices", Indices, ("party", "phase"))
SURVEY = Table("survey", "surveys", Survey, ("party",))

PUBLISHED: tuple[Table[Any], ...] = (
    ALERT,
    CONTRIBUTION,
    THEVENIN,
    PAIR,
    LIVE,
    WINDOW,
    INDICES,
    COMPLIANCE,
)  # to InfluxDB and the API
TABLES: tuple[Table[Any], ...] = (*PUBLISHED, SURVEY)

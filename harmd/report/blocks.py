"""A batch of windows' shares as arrays, with the parties that an audience may not see merged into one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from harmd.engine.arrays import Ints, Reals
from harmd.report.audience import Audience

ABSENT, UNKNOWN, ASSUMED, MEASURED = range(4)  # absent: not configured at the time
SHARE, LOW, HIGH, VOLTAGE, CURRENT = range(5)
WHOLE_PCT = 0.01  # shares add to 100 % within rounding, or else some party's are missing


@dataclass(frozen=True, slots=True)
class Block:
    """One order. NaN is "no number"."""

    order: str
    parties: list[str]
    figures: Reals  # [party, figure, window]
    status: Ints  # [party, window]
    level_pct: Reals  # [window]
    coverage_pct: Reals


def blocks(rows: Sequence[tuple[Any, ...]], times: list[float], audience: Audience) -> Iterator[Block]:
    """`rows` are as `Archive.overall_shares` gives them, for the windows that end at `times`."""
    if not rows:
        return
    order_of, party_of, time_of, status_of, *numbers = zip(*rows, strict=True)
    (orders, order_at), (parties, party_at) = _numbered(order_of), _numbered(party_of)
    at = (order_at, party_at, np.searchsorted(times, time_of))
    table = np.full((len(orders), len(parties), len(times), len(numbers)), np.nan)
    table[at] = np.array(numbers, np.float64).T
    status = np.full(table.shape[:3], ABSENT)
    status[at] = [MEASURED if word == "measured" else ASSUMED for word in status_of]
    status[(status != ABSENT) & np.isnan(table[..., SHARE])] = UNKNOWN
    for order, values, states in zip(orders, table, status, strict=True):
        level_pct, coverage_pct = np.fmax.reduce(values[..., -2:], axis=0).T
        block = Block(order, parties, values[..., :-2].swapaxes(1, 2), states, level_pct, coverage_pct)
        yield _merged(block, audience)


def _numbered(names: Sequence[str]) -> tuple[list[str], Ints]:
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return list(places), np.fromiter(map(places.__getitem__, names), np.int64, len(names))


def _merged(block: Block, audience: Audience) -> Block:
    """Shares are projections on one voltage, so they add. Rms values do not, and are left out.

    How the members' errors are correlated is not stored, so their margins are added, which holds for any
    correlation. The merged share is also 100 % less everyone else's, so the same goes for those parties'
    margins, and the narrower of the two is taken.
    """
    hidden = np.array(
        [audience.label(party) == audience.others and not audience.sees(party) for party in block.parties]
    )
    if not hidden.any():
        return block
    share, known = block.figures[:, SHARE], block.status > UNKNOWN
    parts = np.where(known, [share, share - block.figures[:, LOW], block.figures[:, HIGH] - share], 0)
    (total, below, above), rest = parts[:, hidden].sum(axis=1), parts[:, ~hidden].sum(axis=1)
    rest[:, np.abs(total + rest[0] - 100) > WHOLE_PCT] = np.nan
    members = block.status[hidden]
    status = np.where(members.any(axis=0), np.where(members, members, MEASURED).min(axis=0), ABSENT)
    figures = np.full(block.figures.shape[1:], np.nan)
    figures[[SHARE, LOW, HIGH]] = total, total - np.fmin(below, rest[2]), total + np.fmin(above, rest[1])
    figures[:, status <= UNKNOWN] = np.nan
    return replace(
        block,
        parties=[*compress(block.parties, ~hidden), audience.others],
        figures=np.concatenate([block.figures[~hidden], figures[None]]),
        status=np.vstack([block.status[~hidden], status]),
    )

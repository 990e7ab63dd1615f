"""Everything that one bus remembers. Its size is bounded."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.components import Basis, basis_for
from harmd.core.results import MINUTE_S, WINDOW_S
from harmd.core.roster import Roster
from harmd.core.site import Tuning, Wiring
from harmd.engine.alerts.board import Board
from harmd.engine.alerts.missing_data import SILENT_METER
from harmd.engine.alerts.wiring import WiringWatch
from harmd.engine.alerts.wiring_changes import Polarity
from harmd.engine.align.aggregation import Aggregator, Minute
from harmd.engine.align.buffering import MeterBuffer
from harmd.engine.align.flagging import Repeats, is_whole, what_is_lacking
from harmd.engine.align.grid import TimeGrid
from harmd.engine.align.orders import DominantOrders
from harmd.engine.impedance.learning import Learner, PartyState
from harmd.engine.magnitudes.learning import MagnitudeLearner
from harmd.engine.pairs.noise import Noise
from harmd.engine.pairs.search import Search


@dataclass
class BusState:
    wiring: Wiring
    nominal_kv: float
    feeds: list[tuple[str, str]]  # each metered party's meter and role, to which the arrays belong
    buffers: list[MeterBuffer]
    aggregators: list[Aggregator]
    last_i1: Phasors
    learner: Learner
    watch: WiringWatch
    board: Board
    repeats: Repeats
    orders: DominantOrders = field(default_factory=DominantOrders)
    magnitudes: MagnitudeLearner = field(default_factory=MagnitudeLearner)
    minutes: list[Minute] = field(default_factory=list)  # those of the last ten that had readings
    gaps: list[str] = field(default_factory=list)  # per meter, what its latest readings lacked
    slot_s: float = 0.0
    lag_s: float = 0.0
    done: float = -math.inf  # the end of the last minute worked through

    @classmethod
    def fresh(cls, roster: Roster) -> Self:
        bus = roster.bus
        return cls(
            bus.wiring,
            bus.nominal_kv,
            [(party.meter, party.role) for party in bus.parties],
            [MeterBuffer() for _ in roster.meters],
            [Aggregator() for _ in roster.meters],
            np.zeros(len(roster.meters), np.complex128),
            _new_learner(roster, 0, basis_for(bus.wiring, True)),
            WiringWatch(Polarity.empty(len(roster.meters))),
            Board.empty(len(roster)),
            Repeats.none(len(roster.meters)),
            gaps=[""] * len(roster.meters),
        )

    @property
    def basis(self) -> Basis:
        return basis_for(self.wiring, self.learner.angles)

    @property
    def window_is_open(self) -> bool:
        if self.done == -math.inf or self.done % WINDOW_S == 0:
            return False
        start = self.done - self.done % WINDOW_S
        return self.slot_s > MINUTE_S or any(minute.end > start for minute in self.minutes)

    def use_angles(self, angles: bool, roster: Roster) -> None:
        """Pairs with and without angles cannot be mixed, so a change starts the learning afresh."""
        if angles != self.learner.angles:
            self.learner = _new_learner(roster, len(self.orders.tracked), basis_for(self.wiring, angles))
            self.minutes = [replace(minute, segments=[]) for minute in self.minutes]

    def track(self, orders: Ints, level_pct: Reals, minute_s: float, tuning: Tuning) -> int:
        """As `DominantOrders.update`, with all that is held for each order moved to the new choice."""
        old = self.orders.tracked
        taken = self.orders.update(orders, level_pct, minute_s, tuning)
        new = self.orders.tracked
        if old.tolist() != new.tolist():
            self.learner.move_to(old, new)
            self.magnitudes.move_to(old, new)
            self.minutes = [minute.over(old, new) for minute in self.minutes]
        return taken

    def note_gaps(self, slots: TimeGrid, frozen: Mask) -> None:
        """`frozen` is [minute, meter]."""
        if is_whole(slots) and not frozen[-1].any():
            self.gaps = [""] * len(self.gaps)
            return
        for minute, is_frozen in enumerate(frozen):
            own = slots.of_minutes(minute, minute + 1)
            for meter in np.flatnonzero(is_frozen | own.fresh.any(axis=0)).tolist():
                self.gaps[meter] = (
                    "repeats the same values" if is_frozen[meter] else what_is_lacking(own, meter)
                )

    def rewind(self) -> None:
        """Drop the readings in hand and the open window, and accept any time again."""
        self.buffers = [MeterBuffer() for _ in self.buffers]
        self.aggregators = [Aggregator() for _ in self.aggregators]
        self.minutes, self.done = [], -math.inf
        self.learner.search = Search(self.learner.search.load_fluctuation)

    def without_learning(self, meters: Collection[str], roster: Roster) -> Self:
        """This state with nothing that rests on the values of `meters`.

        One meter enters the remainder, and the choice of who made each step, so no party's pairs can stay.
        """
        state = self.fresh(roster)
        state.done, state.board.silence, state.board.ledger = self.done, self.board.silence, self.board.ledger
        for alert in [alert for alert in state.board.ledger.standing if alert.kind != SILENT_METER]:
            state.board.ledger.clear(alert, self.done, "a meter's settings have changed")
        for party, meter in enumerate(roster.meters):
            if meter not in meters:
                state.buffers[party] = self.buffers[party]
        return state

    def adapted_to(self, roster: Roster) -> Self:
        """This state under another configuration, with all that still applies."""
        state = self.fresh(roster)
        if (state.wiring, state.feeds) == (self.wiring, self.feeds):
            return replace(self, nominal_kv=state.nominal_kv)
        state.done, state.board.ledger = self.done, self.board.ledger
        if state.wiring != self.wiring:
            return state
        state.orders, state.slot_s = self.orders, self.slot_s
        state.learner = _new_learner(roster, len(self.orders.tracked), self.basis)
        for party, feed in enumerate(state.feeds):
            if feed in self.feeds:
                was = self.feeds.index(feed)
                state.buffers[party], state.last_i1[party] = self.buffers[was], self.last_i1[was]
                state.learner.parties[party] = replace(
                    self.learner.parties[was], fluctuations=None, cross_moments=None
                )
                state.board.adopt(party, self.board, was)
                for name, sums in vars(state.learner.noise).items():
                    sums[party] = getattr(self.learner.noise, name)[was]
        return state


def _new_learner(roster: Roster, orders: int, basis: Basis) -> Learner:
    parties = [PartyState(is_utility) for is_utility in roster.is_utility.tolist()]
    return Learner(parties, Noise.empty(len(roster), orders, 4 * basis.size), basis.angles)

"""Draws a bus's conclusions for the window that ends now."""

from dataclasses import replace

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, THD, WINDOW_S, Contribution, Results, Survey, Window
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.attribution import Attribution, attribute
from harmd.engine.emission import Emission
from harmd.engine.knowledge import Knowledge
from harmd.engine.model import Circuit, Model
from harmd.engine.notes import window_note
from harmd.engine.profile import Profile
from harmd.engine.refits import can_wait, is_due
from harmd.engine.rows import Heading, contribution_rows, thevenin_rows
from harmd.engine.state import BusState
from harmd.engine.windows import Stretch


class Reporter:
    def __init__(self, roster: Roster, thresholds: Thresholds) -> None:
        self._roster = roster
        self._thresholds = thresholds

    def refit(self, state: BusState, end: float) -> None:
        """Bring the estimates up to date, as far as is due."""
        parties = state.learner.parties
        due = [party for party, known in enumerate(parties) if is_due(known, end, state.slot_s)]
        if due and (stretches := [stretch for group in self._groups(state) for stretch in group]):
            whole = replace(Stretch.total(stretches), time=max(part.time for part in stretches))
            loads = np.abs(whole.load_s) / max(np.abs(whole.load_s).max(), 1e-300)
            due = [party for party in due if not can_wait(parties[party], end, loads[party])]
            self._model(state).refit(state.learner.noise, whole, due)
            for party in due:
                parties[party].fitted_at, parties[party].has_new_pair = end, False

    def close_window(self, state: BusState, end: float, results: Results, live: bool) -> None:
        model = self._model(state)
        groups, heading = self._groups(state), self._heading(state, end)
        if states := [Stretch.total(group) for group in groups]:
            circuits = [model.circuit(part) for part in states]
            found = _attribute(model, states, circuits, state)
            main = int(np.argmax([part.seconds for part in states]))
            rows = list(contribution_rows(model, heading, found, by_phase=True))
            results.thevenin += thevenin_rows(model, end, circuits[main], found)
            level_pct = np.nan_to_num(heading.level_pct[model.orders, -1])
            profile = Profile.of(model, states[main], circuits[main], level_pct)
            emission = Emission.of(model, groups, circuits, profile, state.slot_s)
            state.board.review(model, profile, emission, self._thresholds, end)
            for known in model.parties:
                known.has_changed = False
        else:
            rows = self._unknown_rows(state, heading)
        results.contributions += rows
        results.surveys += self._surveys(state, end)
        if live:
            results.live += [row for row in rows if row.phase == ALL_PHASES]
        thd_pct = next(row.level_pct for row in reversed(rows))
        flagged_s = sum(minute.flagged_s for minute in state.minutes)
        covered = [pct for pct in heading.coverage_pct if pct > 0]
        note = window_note(state, self._roster, heading.coverage_pct[:-1], flagged_s)
        results.windows.append(
            Window(end, self._roster.bus.name, min(covered, default=0.0), flagged_s, thd_pct, note)
        )

    def refresh(self, state: BusState, end: float, results: Results) -> None:
        """The rolling window. It leaves the state as it was, so the aligned windows do not depend on it."""
        model = self._model(state)
        states, heading = [Stretch.total(group) for group in self._groups(state)], self._heading(state, end)
        if not states:
            results.live += [row for row in self._unknown_rows(state, heading) if row.phase == ALL_PHASES]
            return
        found = _attribute(model, states, [model.circuit(part) for part in states], state)
        results.live += contribution_rows(model, heading, found, by_phase=False)

    def _surveys(self, state: BusState, end: float) -> list[Survey]:
        """There are none while the metering has a fault."""
        bus, sound = self._roster.bus, not any(minute.fault for minute in state.minutes)
        return [
            Survey(end, bus.name, party.name, spectrum.pack())
            for party, gauge, inbox in zip(bus.parties, state.gauges, state.inboxes, strict=True)
            if (spectrum := gauge.close(inbox.period_s, bus.phase_voltage_v)) and sound
        ]

    def _model(self, state: BusState) -> Model:
        return Model(self._roster, state.basis, state.orders.tracked, state.learner.parties)

    def _groups(self, state: BusState) -> list[list[Stretch]]:
        """The window's stretches, for each state of the circuit."""
        groups: dict[tuple[object, ...], list[Stretch]] = {}
        parties = state.learner.parties
        sound = not any(minute.fault for minute in state.minutes)
        for minute in state.minutes if sound and len(state.orders.tracked) else []:
            for stretch in minute.stretches:
                levels = (known.bank.level_at(stretch.time) for known in parties)
                connected = map(Knowledge.is_connected, parties[:-1], stretch.load_s.tolist())
                groups.setdefault(
                    (stretch.present.tobytes(), stretch.closed.tobytes(), *levels, *connected), []
                ).append(stretch)
        return list(groups.values())

    def _heading(self, state: BusState, end: float) -> Heading:
        squares = np.sum([minute.squares for minute in state.minutes], axis=0)
        seconds = np.sum([minute.seconds for minute in state.minutes], axis=0)
        fresh_s: Reals = np.zeros(len(self._roster))
        for minute in state.minutes:
            fresh_s = sum((stretch.fresh_s for stretch in minute.stretches), fresh_s)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = np.vstack([squares / seconds, squares.sum(axis=0) / seconds.sum(axis=0)]).T
            fundamental = np.where(mean[1] > 0, mean[1], self._roster.bus.phase_voltage_v**2)
        return Heading(
            end, 100 * np.sqrt(mean / fundamental), np.minimum(100 * fresh_s / WINDOW_S, 100).tolist()
        )

    def _unknown_rows(self, state: BusState, heading: Heading) -> list[Contribution]:
        harmonics = heading.level_pct[2:]
        total = np.where(np.isfinite(harmonics).any(axis=0), np.sqrt(np.nansum(harmonics**2, axis=0)), np.nan)
        levels = {str(order): heading.level_pct[order] for order in state.orders.tracked} | {THD: total}
        phases = [*PHASES[: self._roster.bus.phases], ALL_PHASES]
        return [
            Contribution(
                heading.time, self._roster.bus.name, party, phase, order, None, None, None, None, None,
                "unknown", pct if pct >= 0 else None, coverage,
            )
            for party, coverage in zip(self._roster.names, heading.coverage_pct, strict=True)
            for order, level in levels.items()
            for phase, pct in zip(phases, level.tolist(), strict=True)
        ]  # fmt: skip


def _attribute(model: Model, states: list[Stretch], circuits: list[Circuit], state: BusState) -> Attribution:
    return attribute(model, states, circuits, state.slot_s, state.lag_s, state.watch.polarity.unproven)

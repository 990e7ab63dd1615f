"""Concludes a window: refits what is due, then gives its rows, its alerts and a note on what is doubtful."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmd.core.arrays import TINY, Reals
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, THD, WINDOW_S, Contribution, Results, Survey, Window
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.core.wording import wild_note
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.impedance.learning import PartyState, can_wait, is_due, is_fresh, is_routine_turn
from harmd.engine.shares.attribution import attribute
from harmd.engine.shares.checks import Checked, checked
from harmd.engine.shares.coupling import Coupling
from harmd.engine.shares.emission import CircuitSummary, Emission
from harmd.engine.shares.rows import Heading, contribution_rows, thevenin_rows
from harmd.engine.state import BusState

ALL_FLAGGED = "every reading was flagged as a dip, swell or interruption; if that lasts, check nominal_kv"
ONE_PHASE = '; for L1 alone, describe the bus as wiring = "1-phase", with nominal_kv from line to neutral'
NO_SHARES = (
    "so the harmonic levels can be told, but not whose they are: shares need V and I on every phase, with "
    "angles or P and Q, and with the fundamental, in which load steps are found"
)


def refit(state: BusState, roster: Roster, end: float) -> None:
    """Bring the estimates up to date, as far as is due."""
    parties = state.learner.parties
    due = [party for party, known in enumerate(parties) if is_due(known, end, state.slot_s)]
    comparisons = state.learner.noise.v1_count
    due = [party for party in due if not is_fresh(parties[party], end, state.slot_s, comparisons[party])]
    if due and (segments := [segment for group in _groups(state) for segment in group]):
        whole = replace(Segment.total(segments), time=max(part.time for part in segments))
        loads = np.abs(whole.load_s) / max(np.abs(whole.load_s).max(), TINY)
        due = [party for party in due if not can_wait(parties[party], end, loads[party])]
        model = _model(state, roster)
        if is_routine_turn(end, state.slot_s):
            model.digest_fluctuations(state.learner.noise, whole)
        model.refit(state.learner.noise, whole, due)
        for party in due:
            parties[party].fitted_at, parties[party].has_new_pair = end, False


def close_window(
    state: BusState, roster: Roster, thresholds: Thresholds, end: float, results: Results, live: bool
) -> None:
    model = _model(state, roster)
    groups, heading = _groups(state), _heading(state, roster, end)
    if states := [Segment.total(group) for group in groups]:
        circuits = [model.circuit(part) for part in states]
        couplings = [Coupling.of(model, *both) for both in zip(groups, circuits, strict=True)]
        found, doubts = _attribute(model, states, circuits, couplings, state)
        main = int(np.argmax([part.seconds for part in states]))
        rows = list(contribution_rows(model, heading, found, by_phase=True))
        results.thevenin += thevenin_rows(model, end, circuits[main], found)
        level_pct = np.nan_to_num(heading.level_pct[model.orders, -1])
        summary = CircuitSummary.of(model, states[main], circuits[main], level_pct)
        emission = Emission.of(model, groups, circuits, couplings, summary, state.slot_s)
        state.board.review(model, summary, emission, thresholds, end)
        for known in model.parties:
            known.has_changed = False
    else:
        rows, doubts = _unknown_rows(state, roster, heading), []
    results.contributions += rows
    results.surveys += _surveys(state, roster, end)
    if live:
        results.live += [row for row in rows if row.phase == ALL_PHASES]
    thd_pct = next(row.level_pct for row in reversed(rows))
    flagged_s = sum(minute.flagged_s for minute in state.minutes)
    covered = [pct for pct in heading.coverage_pct if pct > 0]
    note = window_note(state, roster, heading.coverage_pct[:-1], flagged_s)
    wild = [sum(counts) for counts in zip(*(m.wild for m in state.minutes if m.wild), strict=True)]
    counts = [wild_note(meter, count) for meter, count in zip(roster.meters, wild, strict=False) if count]
    note = "; ".join(filter(None, [note, *doubts, *counts]))
    results.windows.append(
        Window(end, roster.bus.name, min(covered, default=0.0), flagged_s, thd_pct, note, sum(wild))
    )


def rolling_rows(state: BusState, roster: Roster, end: float) -> list[Contribution]:
    """The rolling window. It leaves the state as it was, so the aligned windows do not depend on it."""
    model = _model(state, roster)
    groups, heading = _groups(state), _heading(state, roster, end)
    if not (states := [Segment.total(group) for group in groups]):
        return [row for row in _unknown_rows(state, roster, heading) if row.phase == ALL_PHASES]
    circuits = [model.circuit(part) for part in states]
    couplings = [Coupling.of(model, *both) for both in zip(groups, circuits, strict=True)]
    found, _ = _attribute(model, states, circuits, couplings, state)
    return list(contribution_rows(model, heading, found, by_phase=False))


def _surveys(state: BusState, roster: Roster, end: float) -> list[Survey]:
    """There are none while the metering has a fault."""
    bus, sound = roster.bus, not any(minute.fault for minute in state.minutes)
    return [
        Survey(end, bus.name, party.name, spectrum.pack())
        for party, aggregator, buffer in zip(bus.parties, state.aggregators, state.buffers, strict=True)
        if (spectrum := aggregator.close(buffer.period_s, bus.phase_voltage_v)) and sound
    ]


def _model(state: BusState, roster: Roster) -> Model:
    return Model(roster, state.basis, state.orders.tracked, state.learner.parties)


def _groups(state: BusState) -> list[list[Segment]]:
    """The window's segments, for each state of the circuit."""
    groups: dict[tuple[object, ...], list[Segment]] = {}
    parties = state.learner.parties
    sound = not any(minute.fault for minute in state.minutes)
    for minute in state.minutes if sound and len(state.orders.tracked) else []:
        for segment in minute.segments:
            levels = (
                (known.bank.level_at(segment.time), known.states.spell(segment.time)) for known in parties
            )
            connected = map(PartyState.is_connected, parties[:-1], segment.load_s.tolist())
            groups.setdefault(
                (segment.present.tobytes(), segment.closed.tobytes(), *levels, *connected), []
            ).append(segment)
    return list(groups.values())


def _heading(state: BusState, roster: Roster, end: float) -> Heading:
    squares = np.sum([minute.squares for minute in state.minutes], axis=0)
    seconds = np.sum([minute.seconds for minute in state.minutes], axis=0)
    fresh_s: Reals = np.zeros(len(roster))
    for minute in state.minutes:
        fresh_s = sum((segment.fresh_s for segment in minute.segments), fresh_s)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.vstack([squares / seconds, squares.sum(axis=0) / seconds.sum(axis=0)]).T
        fundamental = np.where(mean[1] > 0, mean[1], roster.bus.phase_voltage_v**2)
    return Heading(end, 100 * np.sqrt(mean / fundamental), np.minimum(100 * fresh_s / WINDOW_S, 100).tolist())


def _unknown_rows(state: BusState, roster: Roster, heading: Heading) -> list[Contribution]:
    harmonics = heading.level_pct[2:]
    total = np.where(np.isfinite(harmonics).any(axis=0), np.sqrt(np.nansum(harmonics**2, axis=0)), np.nan)
    levels = {str(order): heading.level_pct[order] for order in state.orders.tracked} | {THD: total}
    phases = [*PHASES[: roster.bus.phases], ALL_PHASES]
    return [
        Contribution(
            heading.time, roster.bus.name, party, phase, order, None, None, None, None, None,
            "unknown", pct if pct >= 0 else None, coverage,
        )
        for party, coverage in zip(roster.names, heading.coverage_pct, strict=True)
        for order, level in levels.items()
        for phase, pct in zip(phases, level.tolist(), strict=True)
    ]  # fmt: skip


def _attribute(
    model: Model, states: list[Segment], circuits: list[Circuit], couplings: list[Coupling], state: BusState
) -> Checked:
    found = attribute(
        model, states, circuits, couplings, state.slot_s, state.lag_s, state.watch.polarity.unproven
    )
    return checked(found, model, states, circuits)


def window_note(state: BusState, roster: Roster, covered_pct: Sequence[float], flagged_s: float) -> str:
    """`covered_pct` is per meter."""
    if fault := next((minute.fault for minute in reversed(state.minutes) if minute.fault), ""):
        return f"no shares while the metering has a fault: {fault}"
    if flagged_s and not any(covered_pct) and not any(state.gaps):
        return ALL_FLAGGED
    notes = [
        f'meter "{meter}" {gap or "gave no readings"}'
        + (f', so its party is counted within "{roster.names[-1]}"' if any(covered_pct) else "")
        for meter, gap, pct in zip(roster.meters, state.gaps, covered_pct, strict=True)
        if not pct
    ]
    if not any(covered_pct):
        way_out = ONE_PHASE if set(state.gaps) == {"gives only L1"} else ""
        return f"{'; '.join(notes)}, {NO_SHARES}{way_out}"
    notes += [
        f'meter "{meter}" seems to export, and until its load changes that may be a reversed CT'
        for meter, unproven in zip(roster.meters, state.watch.polarity.unproven, strict=True)
        if unproven
    ]
    if not len(state.orders.tracked):
        notes.append("no order is large enough to attribute")
    return "; ".join(notes)


def _wild_note(meter: str, count: int) -> str:
    readings = f"{count} reading{'s' * (count > 1)}"
    return f'meter "{meter}" gave wild values in {readings}, which were left out' if count else ""

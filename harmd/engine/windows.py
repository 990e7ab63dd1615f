"""Concludes a window: refits what is due, then gives its rows, its alerts and a note on what is doubtful."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import TINY, Mask, Reals
from harmd.core.frames import PHASES
from harmd.core.results import (
    ALL_PHASES,
    MINUTE_S,
    THD,
    WINDOW_S,
    Contribution,
    Results,
    ShareBasis,
    Survey,
    Window,
)
from harmd.core.roster import Roster
from harmd.core.wording import named_orders, ranges, wild_note
from harmd.engine.alerts.shifts import ClosedWindow, Criteria
from harmd.engine.alerts.wiring_means import doubts_voltage
from harmd.engine.align.aggregation import Segment
from harmd.engine.align.mixed import stand_in
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.impedance.learning import PartyState, can_wait, is_due, is_fresh, is_routine_turn
from harmd.engine.magnitudes.learning import FEWEST_SAMPLES, MagnitudeLearner
from harmd.engine.magnitudes.samples import MagnitudeSamples, samples_of
from harmd.engine.magnitudes.shares import MagnitudeShares
from harmd.engine.shares.attribution import Attribution, attribute
from harmd.engine.shares.checks import checked
from harmd.engine.shares.coupling import Coupling
from harmd.engine.shares.emission import CircuitSummary, Emission
from harmd.engine.shares.rows import Heading, contribution_rows, thevenin_rows
from harmd.engine.state import BusState

ALL_FLAGGED = "every reading was flagged as a dip, swell or interruption; if that lasts, check nominal_kv"
ONE_PHASE = '; for L1 alone, describe the bus as wiring = "1-phase", with nominal_kv from line to neutral'
NO_SHARES = (
    "so the harmonic levels can be told, but not whose they are: shares need V and I on every phase, with "
    "the fundamental"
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


def refit_magnitudes(state: BusState, roster: Roster) -> None:
    """At a window's end, on a bus with coarse meters."""
    if not (window := _samples(state)):
        return
    model, supply_ohm = _model(state, roster), np.full(len(state.orders.tracked), np.nan)
    if groups := _groups(state):
        circuit = model.circuit(groups[-1][-1])
        supplies = model.terms.in_natural(circuit.admittance() * circuit.measured)[circuit.is_impedance]
        supply_ohm = 1 / np.where(supplies.all(axis=0) & supplies.any(), np.abs(supplies.sum(axis=0)), np.nan)
    state.magnitudes.learn(window[0], state.orders.tracked, roster, supply_ohm)


class _Superposed(NamedTuple):
    """The window by the meters that give angles, or P and Q."""

    groups: list[list[Segment]]
    states: list[Segment]
    circuits: list[Circuit]
    couplings: list[Coupling]
    found: Attribution


class _Concluded(NamedTuple):
    rows: list[Contribution]
    heading: Heading
    notes: list[str]
    fine: _Superposed | None
    coarse: MagnitudeShares | None
    settled: Mask  # [party]: its share is from `fine` alone
    waiting: list[bool]  # [meter]: as `_waiting_meters` gives


def _conclude(state: BusState, roster: Roster, end: float, by_phase: bool) -> _Concluded:
    model, groups, heading = _model(state, roster), _groups(state), _heading(state, roster, end)
    learner, fine, found = state.magnitudes, None, None
    notes: list[str] = []
    settled = np.zeros(len(roster), bool)
    if states := [Segment.total(group) for group in groups]:
        circuits = [model.circuit(part) for part in states]
        couplings = [Coupling.of(model, *both) for both in zip(groups, circuits, strict=True)]
        unproven = state.watch.polarity.unproven
        found = attribute(model, states, circuits, couplings, state.slot_s, state.lag_s, unproven)
        found, notes = checked(found, model, states, circuits)
        fine, settled = _Superposed(groups, states, circuits, couplings, found), found.known.copy()
        if (feed := stand_in(learner.coarse, roster)) is not None:
            settled[feed], found = False, found.without(feed)
    coarse, window = None, _samples(state)
    if window and learner.fit:
        coarse, settled[-1] = MagnitudeShares.of(learner.fit, *window, learner.step_s, roster), False
        found, notes = coarse.beside(found, settled), notes + coarse.notes(roster, settled)
    if window:
        heading = _with_coarse(heading, window[0], learner, found.known if found else settled)
    if found:
        bases = _bases(state, settled | (coarse is None))
        rows = list(contribution_rows(model, heading, found, bases, by_phase))
    else:
        rows = [row for row in _unknown_rows(state, roster, heading) if by_phase or row.phase == ALL_PHASES]
    return _Concluded(rows, heading, notes, fine, coarse, settled, _waiting_meters(state, window))


def _bases(state: BusState, is_fine: Mask) -> list[ShareBasis]:
    """[party]. The remainder's share rests on the least that any meter gives."""
    own = state.magnitudes.bases or ["angles"] * (len(is_fine) - 1)
    angles = [state.basis.angles and basis != "powers" for basis in own]
    fine: list[ShareBasis] = ["angles" if has else "powers" for has in [*angles, all(angles)]]
    return [basis if is_so else "magnitudes" for basis, is_so in zip(fine, is_fine, strict=True)]


def close_window(
    state: BusState, roster: Roster, criteria: Criteria | None, end: float, results: Results, live: bool
) -> None:
    """Without `criteria` the alerts do not see it, as when it is worked out again with hindsight."""
    model = _model(state, roster)
    rows, heading, doubts, fine, coarse, settled, waiting = _conclude(state, roster, end, by_phase=True)
    closed = criteria and ClosedWindow.of(rows, heading.level_pct[:, -1], roster, criteria, end)
    if fine:
        main = int(np.argmax([part.seconds for part in fine.states]))
        results.thevenin += thevenin_rows(model, end, fine.circuits[main], fine.found)
        if closed:
            level_pct = np.nan_to_num(heading.level_pct[model.orders, -1])
            summary = CircuitSummary.of(model, fine.states[main], fine.circuits[main], level_pct)
            emission = Emission.of(model, fine.groups, fine.circuits, fine.couplings, summary, state.slot_s)
            state.board.review(model, summary, emission.only(settled | ~fine.found.known), closed)
        for known in model.parties:
            known.has_changed = False
    if coarse and closed:
        state.board.review_shifts(coarse.emission.only(~settled), closed)
        state.magnitudes.misfits = bool(coarse.parts.misfit.any())
    results.contributions += rows
    results.surveys += _surveys(state, roster, end)
    if live:
        results.live += [row for row in rows if row.phase == ALL_PHASES]
    thd_pct = next(row.level_pct for row in reversed(rows))
    flagged_s = sum(minute.flagged_s for minute in state.minutes)
    covered = [pct for pct in heading.coverage_pct if pct > 0]
    note = _note(state, roster, heading.coverage_pct[:-1], flagged_s, waiting)
    wild = [sum(counts) for counts in zip(*(m.wild for m in state.minutes if m.wild), strict=True)]
    counts = [wild_note(meter, count) for meter, count in zip(roster.meters, wild, strict=False) if count]
    summed, tracked = _thd_orders(state), state.orders.tracked
    coverage_pct, partial = min(covered, default=0.0), ""
    if summed and (lacking := np.setdiff1d(tracked, summed).tolist()):
        coverage_pct *= 1 - len(lacking) / len(tracked)
        partial = f"the THD lacks {named_orders(lacking)}, and may be too low"
    note = "; ".join(filter(None, [note, *doubts, partial, *counts]))
    window = Window(end, roster.bus.name, coverage_pct, flagged_s, thd_pct, note, sum(wild))
    results.windows.append(window._replace(thd_orders=ranges(summed)))


def _thd_orders(state: BusState) -> list[int]:
    """Those in the window's THD on every measured phase, for at least half of its time."""
    seconds = np.sum([minute.seconds for minute in state.minutes], axis=0)[:, 2:].T
    given = (seconds > 0) & (2 * seconds >= seconds.max(axis=0))
    everywhere = given[:, given.any(axis=0)].all(axis=1) & given.any()
    return [int(at) + 2 for at in np.flatnonzero(everywhere)]


def rolling_rows(state: BusState, roster: Roster, end: float) -> list[Contribution]:
    """The rolling window. It leaves the state as it was, so the aligned windows do not depend on it."""
    return _conclude(state, roster, end, by_phase=False).rows


def _samples(state: BusState) -> tuple[MagnitudeSamples, MagnitudeSamples] | None:
    """The window's, as `samples_of` gives them, if the bus has coarse meters and sound metering."""
    minutes = [(minute.end, minute.meters) for minute in state.minutes if minute.meters is not None]
    if not minutes or not len(state.orders.tracked) or any(minute.fault for minute in state.minutes):
        return None
    ends, sums = zip(*minutes, strict=True)
    step_s = state.magnitudes.step_s
    return samples_of([state.done] * len(ends) if step_s == WINDOW_S else ends, sums, step_s)


def _with_coarse(
    heading: Heading, window: MagnitudeSamples, learner: MagnitudeLearner, known: Mask
) -> Heading:
    """With the coverage of the coarse meters whose parties have shares."""
    heard = window.heard.sum(axis=0)
    own_pct = np.minimum(100 * heard * learner.step_s / WINDOW_S, 100) * known[:-1]
    covered = np.where(learner.coarse, own_pct, heading.coverage_pct[:-1])
    return replace(heading, coverage_pct=[*covered.tolist(), float(covered.min())])


def _surveys(state: BusState, roster: Roster, end: float) -> list[Survey]:
    """A fault takes the currents out of all of them, as it may be blamed on the wrong meter."""
    bus, faults = roster.bus, [minute.fault for minute in state.minutes if minute.fault]
    return [
        Survey(end, bus.name, party.name, (spectrum.without_currents() if faults else spectrum).pack())
        for party, aggregator, buffer in zip(bus.parties, state.aggregators, state.buffers, strict=True)
        if (spectrum := aggregator.close(buffer.period_s, bus.phase_voltage_v))
        and not any(map(doubts_voltage, faults))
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


def _waiting_meters(state: BusState, window: tuple[MagnitudeSamples, MagnitudeSamples] | None) -> list[bool]:
    """The coarse ones that gave all that is needed, but not yet for long enough."""
    if state.magnitudes.fit or not window:
        return [False] * len(state.gaps)
    return [bool(is_so) for is_so in window[0].heard.sum(axis=0) * np.array(state.magnitudes.coarse)]


def _note(
    state: BusState, roster: Roster, covered_pct: Sequence[float], flagged_s: float, waiting: list[bool]
) -> str:
    """`covered_pct` is per meter."""
    if fault := next((minute.fault for minute in reversed(state.minutes) if minute.fault), ""):
        return f"no shares while the metering has a fault: {fault}"
    if flagged_s and not (any(covered_pct) or any(state.gaps) or any(waiting)):
        return ALL_FLAGGED
    rest = roster.bus.called(roster.names[-1]) if roster.bus.upstream else f'"{roster.names[-1]}"'
    minutes = FEWEST_SAMPLES * state.magnitudes.step_s / MINUTE_S
    too_few = f"gives magnitudes only, from which the first shares need {minutes:.0f} minutes of readings"
    notes = [
        f'meter "{meter}" {too_few if waits else gap or "gave no readings"}'
        + (f", so its party is counted within {rest}" if any(covered_pct) else "")
        for meter, gap, pct, waits in zip(roster.meters, state.gaps, covered_pct, waiting, strict=True)
        if not pct
    ]
    if all(waiting):
        return f"no shares yet: from magnitudes alone the first need {minutes:.0f} minutes of readings"
    if not any(covered_pct) and not any(waiting):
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

from dataclasses import replace

import numpy as np
import pytest

from harmd.core.results import Results
from harmd.engine.engine import Engine
from harmd.simulator.simulation import Simulation
from tests.engine.running import SITE, attribute, marks, run

YEARS_S = 3 * 365 * 86400
SIMULATION = Simulation(SITE)


def play(engine, after_s, until_s, change=lambda frames: [frames]):
    results = Results()
    for second in range(after_s, until_s, 30):
        for frames in SIMULATION.frames(second + 30, after_s=second):
            for changed in change(frames):
                engine.feed(changed)
                results.extend(engine.advance())
    return results


def ahead(frames):
    return replace(frames, time=frames.time + YEARS_S)


def test_stray_stamps_years_ahead_change_nothing():
    engine = Engine([SITE.bus])
    for frames in SIMULATION.frames(3):
        engine.feed(ahead(frames))
        assert not engine.advance()
    assert play(engine, 0, 1200).contributions == run(SIMULATION, 1200).contributions


def test_one_meter_years_ahead_is_only_a_silent_meter():
    results = play(Engine([SITE.bus]), 0, 1200, lambda f: [ahead(f) if f.meter == "factory-feeder" else f])
    assert [window.time - SIMULATION.start for window in results.windows] == [600, 1200]
    assert all(window.coverage_pct == 100 and "factory-feeder" in window.note for window in results.windows)


def test_the_bus_follows_a_long_gap_and_can_be_put_back():
    engine = Engine([SITE.bus])
    play(engine, 0, 1500)
    leapt = play(engine, 1500, 2400, lambda frames: [ahead(frames)])
    assert [w.time - SIMULATION.start for w in leapt.windows] == [1800, YEARS_S + 1800, YEARS_S + 2400]
    assert engine.feed(SIMULATION.frames(2403, after_s=2400)[0]) == {"late": 1}
    engine.rewind("pcc")
    results = play(engine, 2400, 3000)
    assert [window.time - SIMULATION.start for window in results.windows] == [3000]
    assert marks(SIMULATION, results)[0] < 1


def test_one_meter_that_resumes_alone_after_a_long_gap_is_followed():
    engine = Engine([SITE.bus])
    play(engine, 0, 600)
    results = play(engine, 600, 1800, lambda frames: [ahead(frames)] * (frames.meter == "incomer"))
    assert [window.time - SIMULATION.start - YEARS_S for window in results.windows] == [1200, 1800]


@pytest.mark.slow
def test_what_waits_from_a_wrong_clock_is_bounded():
    engine = Engine([SITE.bus])
    frames = SIMULATION.frames(3000)[0]
    sizes = []
    for round_ in range(300):
        engine.feed(replace(frames, time=frames.time + YEARS_S + 3000 * round_) if round_ else frames[:1])
        engine.feed(SIMULATION.frames(3)[1])
        engine.advance()
        sizes.append(len(engine.snapshot("pcc")) if round_ % 50 == 49 else 0)
    assert max(sizes) < 50e6


def test_a_meter_whose_values_freeze_counts_as_silent_until_they_move_again():
    *others, feeder = SIMULATION.frames(4200)
    since = feeder.time - SIMULATION.start
    held = np.where((since > 2400) & (since <= 3600), since.searchsorted(2400), np.arange(len(since)))
    results = attribute(SITE.bus, [*others, replace(feeder[held], time=feeder.time)])
    notes = {window.time - SIMULATION.start: window.note for window in results.windows if window.note}
    assert list(notes) == [3000, 3600]
    assert 'meter "factory-feeder" repeats the same values' in notes[3000]
    for row in results.contributions:
        if row.party == "factory":
            assert (row.status == "unknown") == (row.time - SIMULATION.start in notes)


@pytest.mark.parametrize("noise", [0, 1e-4, 3e-3])
def test_a_bus_on_which_nothing_changes_but_the_meters_noise_has_no_fault(noise):
    chance, still = np.random.default_rng(1), []
    for frames in SIMULATION.frames(3600):
        current = frames.current[0] * chance.normal(1, noise, frames.current.shape)
        still.append(replace(frames[np.zeros(len(frames), int)], time=frames.time, current=current))
    windows = attribute(SITE.bus, still).windows
    assert [(window.coverage_pct, window.note) for window in windows] == [(100, "")] * 6

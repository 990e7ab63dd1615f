from dataclasses import replace

from harmd.engine.engine import Engine
from harmd.engine.results import Results
from harmd.simulator.simulation import Simulation
from tests.engine.running import SITE, marks, run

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

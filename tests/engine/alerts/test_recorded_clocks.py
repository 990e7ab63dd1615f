from dataclasses import replace

import numpy as np
import pytest

from harmd.commands.replay.files import replay_files
from harmd.config import Settings
from harmd.engine.alerts.clocks import RecordedClocks
from harmd.simulator.export import write_frames
from harmd.simulator.simulation import Simulation

SIMULATION = Simulation()
PARTY = SIMULATION.bus.parties[1]


@pytest.fixture(scope="module")
def recording():
    return SIMULATION.frames(3600)


@pytest.mark.parametrize("every", [1, 20])
@pytest.mark.parametrize("offset_s", [0, 4, 300, 3600, -7200])
def test_a_recording_shows_a_meter_that_is_off_from_the_others(recording, offset_s, every):
    clocks = RecordedClocks()
    moved = [
        replace(one, time=one.time + offset_s * (one.meter == PARTY.meter))[::every] for one in recording
    ]
    list(clocks.passing([moved]))
    found = [(alert.party, alert.message.split(" = ")[1]) for alert in clocks.alerts([SIMULATION.bus])]
    assert found == ([(PARTY.name, str(offset_s))] if abs(offset_s) > 60 else [])


def test_a_voltage_that_hardly_ever_changes_names_no_meter(recording):
    clocks, steady = RecordedClocks(), []
    for at, one in enumerate(recording):
        voltage = np.full_like(one.voltage, 6350)
        voltage[100 + 200 * (one.meter == PARTY.meter) :] += 10 + at
        steady.append(replace(one, voltage=voltage))
    list(clocks.passing([steady]))
    assert not list(clocks.alerts([SIMULATION.bus]))


@pytest.mark.slow
def test_replay_names_the_meter_until_its_offset_is_set(tmp_path, capsys):
    recording = SIMULATION.frames(600)
    moved = [replace(one, time=one.time + 3600 * (one.meter == PARTY.meter)) for one in recording]
    write_frames(tmp_path / "frames.csv", moved)
    for offset_s in (0, 3600):
        meters = [{"name": PARTY.meter, "clock_offset_s": offset_s}]
        settings, out = Settings(buses=[SIMULATION.bus], meters=meters), tmp_path / f"out-{offset_s}"
        replay_files([tmp_path / "frames.csv"], settings, out)
        for text in (capsys.readouterr().out, (out / "alerts.csv").read_text()):
            assert ("is 1 hour ahead" in text) == (not offset_s)

"""One phase of a balanced bus, or two opposed ones, must get the advice that the whole bus gets."""

from dataclasses import replace

import numpy as np
import pytest

from harmd.advice.changes import Add, CapacitorBank
from harmd.advice.prediction import predict
from harmd.commands.what_if import size_devices
from harmd.config import Settings
from harmd.engine.engine import Engine
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE, Store
from harmd.store.provenance import record_settings
from tests.advice.studies import END_S, equivalents

PHASE_KV = STADIUM.nominal_kv / 3**0.5
WIRINGS = {  # each one's phases, from the simulator's three
    "4-wire": np.eye(3),
    "3-wire": np.eye(3) - 1 / 3,
    "split-phase": np.array([[1, 0, 0], [-1, 0, 0]]),
    "1-phase": np.array([[1, 0, 0]]),
}


def advice(folder, readings, wiring, frequency_hz):
    mix = WIRINGS[wiring]
    kv = STADIUM.nominal_kv if len(mix) == 3 else PHASE_KV
    ratings = {"wiring": wiring, "nominal_kv": kv, "frequency_hz": frequency_hz, "fault_level_mva": None}
    bus = STADIUM.bus.model_copy(update=ratings)
    engine = Engine([bus])
    for frames in readings:
        engine.feed(replace(frames, voltage=mix @ frames.voltage, current=mix @ frames.current))
    folder.mkdir()
    with Store(folder / STORE_FILE) as store:
        record_settings(store, Settings(bus=[bus]))
        store.write(engine.finish())
    measured = equivalents(folder)
    (sheet,) = size_devices(measured, tuned=f"kvar={500 * len(mix)}")
    found = {(entry.part, entry.quantity): entry.value for entry in sheet.figures}
    return {
        "thd_pct": predict(measured, [Add(equipment=CapacitorBank(kvar=2000 * len(mix)))])
        .after.mean_pct()
        .value,
        "siemens": found["filter", "capacitance"] * frequency_hz,
        "rating_pu": found["capacitor", "rated voltage"] / kv,
        "rms_a": found["reactor as sized", "rms current"],
    }


@pytest.mark.slow
def test_every_wiring_and_frequency_gets_the_same_advice_for_each_phase(tmp_path):
    readings = list(Simulation(STADIUM).frames(END_S))
    whole = advice(tmp_path / "whole", readings, "4-wire", 50)
    for wiring, frequency_hz in (("3-wire", 60), ("split-phase", 60), ("1-phase", 50)):
        assert advice(tmp_path / wiring, readings, wiring, frequency_hz) == pytest.approx(whole, rel=0.03)

"""P and Q, or an angle, for the fundamental alone: magnitudes with that power, by every way in."""

import json
from dataclasses import replace

import numpy as np
import pytest

from harmd.commands.convert import convert_files
from harmd.core.frames import Detail, Frames
from harmd.core.site import Bus
from harmd.daemon import journal
from harmd.engine.align.buffering import MeterBuffer
from harmd.engine.align.grid import align
from harmd.engine.engine import Engine
from harmd.quality.indices import index_rows
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.mqtt.payload import encode
from tests.sources.support import START, decode

POWER = [[[2300 * np.exp(1j * np.radians(30)), np.nan]]]  # 230 V and 10 A, lagging by 30 degrees
FUNDAMENTAL = {"powers": {"p_w": 1991.858, "q_var": 1150}, "angles": {"v_deg": 10, "i_deg": -20}}
EITHER = pytest.mark.parametrize("given", FUNDAMENTAL.values(), ids=FUNDAMENTAL)


def reading(time=START):
    return Frames.from_magnitudes("m", [time], [1, 5], [[[230, 4]]], [[[10, 2]]], POWER)


def assert_kept(frames):
    assert frames.detail is Detail.MAGNITUDES
    np.testing.assert_allclose([frames.voltage[0, 0], frames.current[0, 0]], [[230, 4], [10, 2]])
    np.testing.assert_allclose(frames.power[:1, :1], POWER, rtol=1e-6)


def read(path, **options):
    [[frames]] = Recording([path], Context(None, ReadOptions(**options)), path.parent)
    return frames


def test_from_python_and_through_the_journal_and_a_message():
    assert_kept(reading())
    (action,) = journal.decode(journal.encode([journal.Feed.of(reading())]))
    assert_kept(action.frames())
    assert_kept(decode("m", encode(reading())))


@EITHER
def test_from_a_message(given):
    message = {"time": START, "orders": [1, 5], "v_rms": [[230, 4]], "i_rms": [[10, 2]]}
    assert_kept(decode("m", json.dumps(message | {k: [[v, None]] for k, v in given.items()}).encode()))


@EITHER
def test_from_a_file_of_readings_and_its_conversion(tmp_path, given):
    path, (first, second) = tmp_path / "frames.csv", given.values()
    path.write_text(
        f"time,meter,phase,order,v_rms,i_rms,{','.join(given)}\n"
        f"2026-03-02T06:00:00Z,m,L1,1,230,10,{first},{second}\n2026-03-02T06:00:00Z,m,L1,5,4,2,,\n"
    )
    assert_kept(read(path))
    convert_files([path], None, tmp_path / "again.csv", ReadOptions())
    assert_kept(read(tmp_path / "again.csv"))


@pytest.mark.parametrize(
    ("names", "values"),
    [("P L1 H1 [W],Q L1 H1 [var]", "1991.858,1150"), ("U L1 H1 angle [deg],I L1 H1 angle [deg]", "10,-20")],
)
def test_from_an_export(tmp_path, names, values):
    path = tmp_path / "m.csv"
    lines = [f"2026-03-02T06:{minute}0:00Z,230,4,10,2,{values}\n" for minute in range(3)]
    path.write_text(f"Time,U L1 H1 [V],U L1 H5 [V],I L1 H1 [A],I L1 H5 [A],{names}\n" + "".join(lines))
    assert_kept(read(path))


def test_it_reaches_the_grid_though_some_readings_lack_it():
    buffer = MeterBuffer(period_s=3)
    for frames in (reading(), replace(reading(START + 3), power=None), reading(START + 6)):
        buffer.add(frames, 0)
    grid = align([buffer], buffer.times(), 3, 1)
    assert grid.details == [Detail.MAGNITUDES]
    np.testing.assert_allclose(grid.power[:, 0, 0], [POWER[0][0], [np.nan] * 2, POWER[0][0]])
    np.testing.assert_allclose(grid.current[:, 0, 0], [[10, 2]] * 3)


def test_it_survives_a_restart_and_reaches_the_indices():
    bus = Bus(
        name="b", nominal_kv=0.23, wiring="1-phase", party=[{"name": "c", "role": "customer", "meter": "m"}]
    )
    engine, restarted = Engine([bus]), Engine([bus])
    for second in range(3, 601, 3):
        engine.feed(reading(START + second))
    results = engine.advance()
    restarted.restore("b", engine.snapshot("b"))
    results.extend(restarted.finish())
    row = index_rows(results.surveys, [bus])[0]
    assert (row.p1_w, row.q1_var, row.ph_w) == (pytest.approx(1991.858), pytest.approx(1150), None)

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

from harmd.clock import iso
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag, Frames
from harmd.sources.files import Context, Recording, input_file
from harmd.sources.files import recording as recording_module
from tests.sources.files.tables import site

START = 1772431200
ANGLES = "time,meter,phase,order,v_rms,v_deg,i_rms,i_deg"
T = "2026-03-02T06:00:00.200Z"
ROWS = [
    f"{iso(START + 3 * k)},{meter},L{phase},{order},{k + 1},{phase},{order},{-k}"
    for k in range(60)
    for meter in "ab"
    for phase in (1, 2, 3)
    for order in (1, 5)
]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(input_file, "CHUNK_BYTES", 4000)
    monkeypatch.setattr(recording_module, "BATCH_ROWS", 100)
    monkeypatch.setattr(recording_module, "HELD_ROWS", 200)


def record(folder, *texts):
    paths = [folder / f"{n}.csv" for n in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else "\n".join(text).encode())
    return Recording(paths, Context(site("a", "b")), folder)


def flat(recording):
    return [
        [(f.meter, f.time.tolist(), f.voltage.tobytes(), f.current.tobytes()) for f in batches]
        for batches in recording
    ]


def test_values_land_in_their_cells(tmp_path):
    stretches = list(record(tmp_path, [ANGLES, *ROWS]))
    frames = Frames.join([f for batches in stretches for f in batches if f.meter == "b"])
    assert len(stretches) > 3
    assert frames.time.tolist() == [START + 3 * k for k in range(60)]
    assert frames.orders.tolist() == [1, 5]
    assert frames.voltage[40, 2, 1] == pytest.approx(41 * np.exp(1j * np.radians(3)))
    assert frames.current[40, 2, 1] == pytest.approx(5 * np.exp(-1j * np.radians(40)))


def test_the_order_of_rows_and_files_makes_no_difference(tmp_path):
    expected = flat(record(tmp_path, [ANGLES, *ROWS]))
    shuffled = random.Random(1).sample(ROWS, len(ROWS))
    for parts in (
        [shuffled],
        [sorted(ROWS, key=lambda row: row.split(",")[1])],
        [ROWS[301:], ROWS[:301]],
        [shuffled[:500], shuffled[400:]],
    ):
        assert flat(record(tmp_path, *([ANGLES, *part] for part in parts))) == expected


@pytest.mark.parametrize("end", ["\r\n", "\r", "\n\n"])
def test_another_programs_way_of_saving_makes_no_difference(tmp_path, end):
    expected = flat(record(tmp_path, [ANGLES, *ROWS]))
    quoted = ['"' + row.replace(",", '"," ') + '"' for row in (ANGLES.upper(), *ROWS)]
    recording = record(tmp_path, end.join(quoted).encode("utf-8-sig"))
    assert flat(recording) == expected
    assert recording.notes() == []


def test_each_meter_has_the_detail_of_its_harmonics(tmp_path):
    rows = [f"{T},a,L1,1,200,0,2,-90,,,", f"{T},a,L1,5,3,,1,,-2,1,", f"{T},b,L2,5,3,,,,,,dip"]
    [[a, b]] = record(tmp_path, [ANGLES + ",p_w,q_var,flag", *rows])
    assert (a.detail, b.detail) == (Detail.POWERS, Detail.MAGNITUDES)
    assert a.time.tolist() == [START + 0.2]
    assert a.voltage[0, 0].tolist() == [200, 3]
    assert a.power[0, 0] == pytest.approx([400j, -2 + 1j])
    assert (a.flags[0], b.flags[0]) == (0, Flag.EVENT)
    assert b.voltage[0, 1, 0] == 3
    assert np.isnan(b.voltage[0, 0, 0]) and np.isnan(b.current).all()


def test_zones_are_honoured_and_a_missing_one_is_noted(tmp_path):
    rows = ["2026-03-02T08:00:00+02:00,a,L1,1,1,1", "2026-03-02 06:00:00,b,L1,1,1,1"]
    recording = record(tmp_path, ["time,meter,phase,order,v_rms,i_rms", *rows])
    assert [f.time[0] for batches in recording for f in batches] == [START, START]
    assert "are taken as UTC." in recording.notes()[0]


def test_rows_that_contradict_each_other_are_both_left_out(tmp_path):
    recording = record(
        tmp_path, [ANGLES, f"{T},a,L1,1,1,0,1,0", f"{T},a,L1,1,2,0,1,0", f"{T},a,L1,5,3,0,1,0"]
    )
    [[frames]] = recording
    np.testing.assert_equal(frames.voltage[0, 0].real, [np.nan, 3])
    assert "Rows that contradict another, left out: 2." in recording.notes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"{T},a,L1,5,1,0", "6 cells where the header has 8"),
        (f"{T},a,L1,5,1,0,x,0", "i_rms 'x' is not a number"),
        (f"{T},a,L1,5,-1,0,1,0", "v_rms cannot be -1"),
        (f"{T},a,L1,5,1,inf,1,0", "v_deg cannot be inf"),
        (f"{T},a,L4,5,1,0,1,0", "phase 'L4' is not L1, L2 or L3"),
        (f"{T},a,L1,5.5,1,0,1,0", "order '5.5' is not a whole number"),
        (f'{T},"a,L1,5,1,0,1,0', "a stray quote"),
        (f'{T},a,L1,5,1,0,1,"0', "a stray quote"),
        ("yesterday,a,L1,5,1,0,1,0", "time 'yesterday' is not a date and time"),
        ("9999-01-01T00:00:00Z,a,L1,5,1,0,1,0", "is not a date and time from 1971"),
        (",a,L1,5,1,0,1,0", "time '' is not"),
    ],
)
def test_a_malformed_row_is_logged_with_its_line_and_costs_no_other(tmp_path, row, cause):
    expected = flat(record(tmp_path, [ANGLES, *ROWS]))
    recording = record(tmp_path, [ANGLES, "", *ROWS[:500], row, *ROWS[500:]])
    with capture_logs() as logs:
        assert flat(recording) == expected
    assert [(entry["line"], cause in entry["cause"]) for entry in logs] == [(503, True)]
    assert "left out: 1. The first is line 503" in recording.notes()[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "has no table"),
        (bytes(range(256)), "is not text"),
        ([ANGLES], "no usable reading"),
        ([ANGLES, f"{T},a,L1,1,,,,"], "no usable reading"),
        ([ANGLES, "a,b"], "no usable reading. The first fault is on line 2: 2 cells"),
        ([ANGLES.replace("i_deg", "i_dgr")], 'no column "i_deg". Is "i_dgr" misspelt?'),
        ([ANGLES + ",time"], 'two columns are named "time"'),
        ([ANGLES, f"{T},c,L1,1,1,0,1,0"], 'readings of "c", but .* read "a", "b"'),
        ([ANGLES, "x" * 1_000_000], "line 2: longer than 512 kB"),
    ],
)
def test_a_file_without_readings_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"0\.csv.*{message}"):
        list(record(tmp_path, text))


@pytest.mark.slow
def test_damage_to_one_line_never_crashes_or_spreads(tmp_path):
    pieces = st.sampled_from(
        [b",", b'"', b"\r", b"\n", b"\0", b"\xff", b"1e999", b"-", b" ", T.encode(), b"a"]
    )

    @settings(derandomize=True, max_examples=150, deadline=None, database=None)
    @given(st.integers(0, 50), st.lists(pieces, max_size=6).map(b"".join))
    def check(position, junk):
        line = f"{T},b,L1,5,1.5,0.5,1.5,0.5".encode()
        damaged = line[:position] + junk + line[position:]
        text = b"\n".join([ANGLES.encode(), damaged, *(row.encode() for row in ROWS[:6])])
        [a] = [f for batches in record(tmp_path, text) for f in batches if f.meter == "a"]
        assert np.isfinite(a.voltage).sum() == 6

    check()


def test_an_ordered_file_is_handed_on_while_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_module, "STRAY_BUCKETS", 2)
    expected = flat(record(tmp_path, [ANGLES, *ROWS]))
    for rows in (ROWS, sorted(ROWS, key=lambda row: row.split(",")[1]), [*ROWS[1:60], ROWS[0], *ROWS[60:]]):
        assert flat(record(tmp_path, [ANGLES, *rows]).while_reading()) == expected

    stretches = record(tmp_path, [ANGLES, *ROWS[1:], ROWS[0], ""]).while_reading()
    assert next(stretches)[0].time[0] == START
    with pytest.raises(recording_module.OutOfOrderError):
        list(stretches)

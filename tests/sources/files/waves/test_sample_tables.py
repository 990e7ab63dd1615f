import csv
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmd.commands.replay.files import replay_files
from harmd.core.errors import InputError
from harmd.sources.files import Context, ReadOptions
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.waves.meanings import channel_named, with_phases_numbered
from harmd.sources.files.waves.record import load_samples
from harmd.sources.files.waves.sample_table import is_sample_table
from tests.waveform.records import CURRENT, VOLTAGE, assert_true, read, read_all, site, six, table, wave

HEADER = "time_s,v_l1,v_l2,v_l3,i_l1,i_l2,i_l3"
TIME_S = np.arange(1400) / 3200
WINDOW_S = 10 / 50.1


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("v_l1", ("voltage", "L1", 1)),
        ("MODAQ_Vb_V", ("voltage", "L2", 1)),
        ("MODAQ_Ic_I", ("current", "L3", 1)),
        ("Ib_A", ("current", "L2", 1)),
        ("U2 [kV]", ("voltage", "L2", 1000)),
        ("i_l3_ma", ("current", "L3", 0.001)),
        ("Phase C Current (A)", ("current", "L3", 1)),
        ("Feeder 1 Ib", ("current", "L2", 1)),
        ("L2 voltage", ("voltage", "L2", 1)),
        ("Van", ("voltage", "L1", 1)),
        ("U L2-N", ("voltage", "L2", 1)),
        ("Vbc", ("voltage", "L23", 1)),
        ("U_L3_L1", ("voltage", "L31", 1)),
        ("UL1-L2", ("voltage", "L12", 1)),
        ("v_l12", ("voltage", "L12", 1)),
        ("Current (A)", ("current", None, 1)),
        ("i_n", ("current", "other", 1)),
        ("CH1 (V)", ("voltage", None, 1)),
        ("V1 rms", (None, "L1", 1)),
        ("V1 (pu)", (None, "L1", 1)),
        ("Voltage (A)", ("voltage", "L1", 1)),
        ("temperature", (None, None, 1)),
    ],
)
def test_what_a_name_means(name, meaning):
    (channel,) = with_phases_numbered([channel_named(1, name)])
    assert (channel.quantity, channel.phase, channel.unit_gain) == meaning


def test_red_yellow_blue():
    channels = with_phases_numbered([channel_named(1, name) for name in ("VR", "VY", "VB")])
    assert [channel.phase for channel in channels] == ["L1", "L2", "L3"]


def test_relative_times_start_at_the_option_or_a_stated_default(tmp_path):
    path = table(tmp_path, HEADER, TIME_S, six(TIME_S))
    frames, notes = read(path)
    assert_true(frames)
    assert "--start" in notes
    frames, _ = read(path, start="2026-03-02T06:00:00+01:00")
    assert frames.time[0] == pytest.approx(seconds("2026-03-02T05:00:00Z") + WINDOW_S, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("Time (ms)", TIME_S * 1000),
        ("t [\u00b5s]", np.round(TIME_S * 1e6)),
        ("timestamp", [f"{seconds('2026-03-02T06:00:00Z') + t:.6f}" for t in TIME_S]),
        ("timestamp", [int(seconds("2026-03-02T06:00:00Z")) * 10**6 + round(t * 1e6) for t in TIME_S]),
        ("Time_UTC", [f"2026-03-02 06:00:0{t:.9f}" for t in TIME_S]),
        ("time", [f"2026-03-02T08:00:0{t:.6f}+02:00" for t in TIME_S]),
        ("Time (UTC+2)", [f"2026-03-02 08:00:0{t:.6f}" for t in TIME_S]),
        ("Date,Time", [f"2026-03-02,06:00:0{t:.6f}" for t in TIME_S]),
        ("Time", [f"00:00:0{t:.6f}" for t in TIME_S]),
    ],
)
def test_ways_to_give_time(tmp_path, name, times):
    path = table(tmp_path, HEADER.replace("time_s", name), times, six(TIME_S))
    frames, _ = read(path, start="2026-03-02T06:00:00Z")
    assert frames.time - seconds("2026-03-02T06:00:00Z") == pytest.approx([WINDOW_S, 2 * WINDOW_S], abs=1e-5)
    assert_true(frames)


def test_a_spreadsheets_copy_reads_the_same(tmp_path):
    path = table(tmp_path, HEADER.upper().replace(",", " ; "), TIME_S, six(TIME_S), " ; ")
    lines = path.read_text().replace(".", ",").splitlines()
    path.write_text(
        "\r\n".join(["Recording of bay 2", "", *lines[:50], ";;;;;;", *lines[50:]]), encoding="utf-16"
    )
    assert_true(read(path)[0])


def test_two_records_that_both_count_from_zero_are_not_mixed(tmp_path):
    first = table(tmp_path, HEADER, TIME_S, six(TIME_S)).rename(tmp_path / "first.csv")
    assert len(read(first, table(tmp_path, HEADER, TIME_S + 5, six(TIME_S)))[0]) == 4
    with pytest.raises(InputError, match=r"overlap those of .*first\.csv.*--start"):
        read(first, table(tmp_path, HEADER, TIME_S, six(TIME_S)))


def test_an_ambiguous_date_is_not_guessed(tmp_path):
    path = table(
        tmp_path,
        HEADER.replace("time_s", "Time"),
        [f"02/03/2026 06:00:0{t:.6f}" for t in TIME_S],
        six(TIME_S),
    )
    with pytest.raises(InputError, match="--date-order"):
        read(path)
    frames, _ = read(path, date_order="mdy", time_zone="UTC+1")
    assert frames.time[0] == pytest.approx(seconds("2026-02-03T05:00:00Z") + WINDOW_S, abs=1e-5)


def test_a_column_that_says_utc_is_in_utc(tmp_path):
    times = [f"2026-03-02 06:00:0{t:.6f}" for t in TIME_S]
    known = site(tmp_path).model_copy(update={"time_zone": "Asia/Tokyo"})
    frames, _ = read(
        table(tmp_path, HEADER.replace("time_s", "Time_UTC"), times, six(TIME_S)), settings=known
    )
    assert frames.time[0] == pytest.approx(seconds("2026-03-02T06:00:00Z") + WINDOW_S, abs=1e-5)


def test_split_phase(tmp_path):
    values = np.concatenate([wave(VOLTAGE, 60 * TIME_S, 2), wave(CURRENT, 60 * TIME_S, 2)])
    path = table(tmp_path, "time_s,v_l1,v_l2,i_l1,i_l2", TIME_S, values)
    frames, _ = read(path, settings=site(tmp_path, "split-phase", kv=0.23, hz=60))
    assert_true(frames, phases=2)
    assert np.diff(frames.time) == pytest.approx(0.2, abs=1e-5)


def test_a_meters_name_in_a_column_assigns_it(tmp_path):
    v, i = six(TIME_S)[[0, 3]]
    path = table(tmp_path, "time_s,v_l1,north_i_l1,south_i_l1", TIME_S, np.array([v, i, 2 * i]))
    by_meter, _ = read_all(path, settings=site(tmp_path, "1-phase", ("north", "south"), kv=0.23))
    assert_true(by_meter["north"], phases=1)
    assert_true(by_meter["south"], phases=1, current=2)


def test_an_oscilloscopes_channels_need_a_map(tmp_path):
    path = table(tmp_path, "X,CH1,CH2", TIME_S - 0.1, six(TIME_S)[[0, 3]])
    with pytest.raises(InputError, match=r'"CH1", "CH2".*--map'):
        read(path)
    (tmp_path / "map.toml").write_text(
        '[[column]]\nname = "CH1"\nunit = "V"\n[[column]]\nname = "CH2"\nunit = "kA"\n'
    )
    assert_true(read(path, map=tmp_path / "map.toml")[0], phases=1, current=1000)


@pytest.mark.parametrize(
    "times", [46000 + np.arange(50) / 1440, [f"2026-03-02 06:00:{t / 5:04.1f}" for t in range(50)]]
)
def test_readings_are_not_taken_for_samples(tmp_path, times):
    path, context = table(tmp_path, "Time,V1,I1", times, np.ones((2, 50))), Context()
    assert not is_sample_table(InputFile(path, context), context)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0.3,1,2", "3 cells"),
        ("0.01,1,2,3,4,5,6", "earlier"),
        (",1,2,3,4,5,6", "time is missing"),
        ("0.3,1,x,3,4,5,6", "'x' is not a number"),
    ],
)
def test_a_wrong_line_is_named(tmp_path, line, message):
    path = table(tmp_path, HEADER, TIME_S[:900], six(TIME_S[:900]))
    path.write_text(f"{path.read_text()}{line}\n")
    with pytest.raises(InputError, match=f"w.csv, line 902: .*{message}"):
        read(path)


def test_a_short_record_says_so_and_less_than_a_cycle_is_refused(tmp_path):
    frames, notes = read(table(tmp_path, HEADER, TIME_S[:300], six(TIME_S[:300])))
    assert_true(frames)
    assert "4 whole cycles" in notes
    with pytest.raises(InputError, match="no whole cycle"):
        read(table(tmp_path, HEADER, TIME_S[:40], six(TIME_S[:40])))


def test_samples_are_loaded_whole_and_up_to_a_limit(tmp_path, monkeypatch):
    path = table(tmp_path, HEADER, TIME_S, six(TIME_S))
    samples = load_samples(path, Context(None, ReadOptions(meter="m")))
    assert (samples.meter, samples.rate_hz) == ("m", pytest.approx(3200))
    assert samples.current == pytest.approx(six(TIME_S)[3:], abs=1e-4)
    monkeypatch.setattr("harmd.sources.files.waves.record.MOST_SAMPLES_WHOLE", 1000)
    with pytest.raises(InputError, match="over 1,000 samples"):
        load_samples(path, Context())


@pytest.mark.parametrize("fault", [False, True])
def test_replay_measures_the_supply_from_a_switching_but_not_from_a_fault(tmp_path, fault):
    time_s = np.arange(8 * 1600) / 1600
    turns, on = 49.9 * time_s, (time_s > 3.1) & (time_s < 5.7)
    load, z3 = {1: 400 if fault else 6, 3: 2j}, 0.6 + 0.2j
    current = wave({1: 1}, turns, 1) + on * wave(load, turns, 1)
    voltage = wave({1: 230, 3: 1}, turns, 1) - on * wave({1: 0.4 * load[1], 3: z3 * load[3]}, turns, 1)
    values = np.concatenate([voltage, current]) + np.random.default_rng(4).normal(0, 0.01, (2, len(time_s)))
    known = site(tmp_path, "1-phase", kv=0.23, role="utility")
    replay_files([table(tmp_path, "time_s,v_l1,i_l1", time_s, values)], known, tmp_path / "out")
    with (tmp_path / "out/pairs.csv").open() as pairs, (tmp_path / "out/thevenin.csv").open() as thevenin:
        accepted = [row for row in csv.DictReader(pairs) if row["accepted"] == "true"]
        measured = [
            row for row in csv.DictReader(thevenin) if (row["order"], row["status"]) == ("3", "measured")
        ]
    assert len(accepted) == (0 if fault else 2)
    assert [complex(float(r["r_ohm"]), float(r["x_ohm"])) for r in measured] == pytest.approx(
        [] if fault else [z3], abs=0.02
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    at=st.integers(0, 150) | st.integers(0, 5000),
    lost=st.sampled_from([0, 1, 30, 10**6]),
    put=st.text('0189e-.,;:\n"x', max_size=4),
)
def test_damage_gives_readings_or_a_message_that_names_the_file(tmp_path_factory, at, lost, put):
    path = table(tmp_path_factory.getbasetemp(), "time_s,v_l1,i_l1", TIME_S[:200], six(TIME_S[:200])[[0, 3]])
    text = path.read_text()
    path.write_text(text[:at] + put + text[at + lost :])
    try:
        by_meter, _ = read_all(path)
    except InputError as error:
        assert "w.csv" in str(error)
    else:
        assert all(np.isfinite(frames.time).all() for frames in by_meter.values())


def scope(folder, head, row):
    """A file with `head` above its rows, in which {n}, {t}, {ms}, {v} and {i} stand for the values."""
    rows = (
        row.format(n=n, t=f"{t:.7f}", ms=f"{1000 * t:.4f}", v=f"{v:.4f}", i=f"{i:.4f}")
        for n, (t, v, i) in enumerate(zip(TIME_S, *six(TIME_S)[[0, 3]], strict=True))
    )
    (folder / "scope.csv").write_text(head + "\n".join(rows) + "\n")
    return folder / "scope.csv"


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("x-axis,1,2\nsecond,Volt,Ampere\n", "{t},{v},{i}"),
        ("Time (milliseconds),V_ch1,I_ch1\n", "{ms},{v},{i}"),
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Ampere,-2.0e-02,3.125e-04\n", "{n},{v},{i},"),
        ("Vertical Units,CH1:V,CH2:A\nSample Interval,CH1:0.0003125\nTIME,CH1,CH2\n", "{t},{v},{i}"),
        ("Sample rate: 3.2 kHz\nVoltage,Current\n", "{v},{i}"),
        ("Sampling period (us),312.5\nNo.,Voltage,Current\n", "{n},{v},{i}"),
        ("Sample interval,3.125e-4\nTime,Voltage,Current\n", "{ms},{v},{i}"),
    ],
)
def test_an_instruments_own_layout(tmp_path, head, row):
    frames, _ = read(scope(tmp_path, head, row))
    assert_true(frames, phases=1)
    assert np.diff(frames.time) == pytest.approx(WINDOW_S, abs=1e-5)


def test_metadata_beside_the_samples(tmp_path):
    path = scope(tmp_path, "", ",,,{t},{v},")
    lines = path.read_text().splitlines()
    for at, cells in enumerate(["Record Length,1.4e3", "Source,CH1", "Vertical Units,V"]):
        lines[at] = cells + lines[at][1:]
    path.write_text("\n".join(lines))
    assert np.abs(read(path)[0].voltage[0, 0, [0, 4]]) == pytest.approx([230, 9], rel=1e-3)


def test_the_triggers_time_dates_the_samples(tmp_path):
    head = "Trigger_Date,2026/03/17\nTrigger_Time,T 15:00:00.123\nTime (ms),Voltage (V),Current (A)\n"
    frames, _ = read(scope(tmp_path, head, "{ms},{v},{i}"))
    assert_true(frames, phases=1)
    assert frames.time[0] - seconds("2026-03-17T15:00:00.123Z") == pytest.approx(WINDOW_S, abs=1e-5)


@pytest.mark.parametrize(
    ("head", "row", "cause", "entries"),
    [
        ("", "{t} {v} {i}", '"#2", "#3"', '{name="#2",unit="V"},{name="#3",unit="A"}]'),
        ("", "{i},{v},{ms}", "no column of times",
         '{name="#1",unit="A"},{name="#2",unit="V"},{name="#3",quantity="time",unit="ms"}]'),
        ("Time,U,I\n", "{ms},{v},{i}", '"Time" has no unit', '{name="Time",quantity="time",unit="ms"}]'),
        ("U,I\n", "{v},{i}", "no column of times", "]\nsample_rate_hz=3200"),
        ("n,U,I\n", "{n},{v},{i}", "sample_rate_hz if it counts", "]\nsample_rate_hz=3200"),
    ],
)  # fmt: skip
def test_a_refusal_names_what_a_map_then_gives(tmp_path, head, row, cause, entries):
    path = scope(tmp_path, head, row)
    with pytest.raises(InputError, match=cause):
        read(path)
    (tmp_path / "map.toml").write_text(f"column=[{entries}")
    assert_true(read(path, map=tmp_path / "map.toml")[0], phases=1)


def test_a_first_time_that_is_no_number_is_named(tmp_path):
    path = table(tmp_path, HEADER.replace("time_s", "Time"), ["#N/A", *TIME_S[1:]], six(TIME_S))
    with pytest.raises(InputError, match="line 2: the time is missing"):
        read(path)

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmd.core.errors import InputError
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.files import Context
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.recording import read_file
from harmd.sources.files.waves.record import load_samples
from tests.waveform.records import CHANNELS, assert_true, comtrade, read, read_all, site, six

TYPES = ["ASCII", "BINARY", "BINARY32", "FLOAT32"]
TIME_S = np.arange(1400) / 3200
SIDES = [("Uab", "AB", "V"), ("Ucb", "", "V"), ("Ia", "A", "A"), ("Ic", "C", "A")]


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("data_type", TYPES)
def test_every_type_of_data(tmp_path, data_type, combined):
    frames, _ = read(comtrade(tmp_path, data_type=data_type, revision="2013", combined=combined))
    assert len(frames) == 2
    assert_true(frames)


@pytest.mark.parametrize(
    ("changes", "options", "start"),
    [
        ({}, {}, "2026-03-02T06:00:00.25Z"),
        ({"revision": "2000"}, {}, "2026-03-02T06:00:00.25Z"),
        ({"revision": "", "tail": "0,-32767,32767", "date": "02/03/96,06:00:00.25", "extra": ""}, {},
         "1996-02-03T06:00:00.25Z"),
        ({"date": "03/25/2026,06:00:00.25"}, {}, "2026-03-25T06:00:00.25Z"),
        ({}, {"date_order": "mdy"}, "2026-02-03T06:00:00.25Z"),
        ({}, {"time_zone": "Europe/Paris"}, "2026-03-02T05:00:00.25Z"),
        ({"revision": "2013", "extra": "1\n-5h30,-5h30\n0,0\n"}, {}, "2026-03-02T11:30:00.25Z"),
        ({"date": "00/00/0000,00:00:00"}, {"start": "2026-01-01T01:00:00Z"}, "2026-01-01T01:00:00Z"),
    ],
)  # fmt: skip
def test_the_start(tmp_path, changes, options, start):
    frames, _ = read(comtrade(tmp_path, **changes), **options)
    assert frames.time[0] - 10 / 50.1 == pytest.approx(datetime.fromisoformat(start).timestamp(), abs=1e-5)


def test_either_file_or_both_give_the_record_once(tmp_path):
    config = comtrade(tmp_path, data_type="BINARY")
    data = config.with_suffix(".dat").rename(tmp_path / "R.DAT")
    for paths in ([config], [data], [config, data], [data, config]):
        assert len(read(*paths)[0]) == 2


@pytest.mark.parametrize(("kept", "lost"), [(".cfg", ".dat"), (".dat", ".cfg")])
def test_a_missing_half_is_named(tmp_path, kept, lost):
    path = comtrade(tmp_path)
    path.with_suffix(lost).unlink()
    with pytest.raises(InputError, match=f"Put r{lost} beside it"):
        read(path.with_suffix(kept))


def test_a_russian_record_with_padding_and_blank_lines(tmp_path):
    units = {"V": "\u043a\u0412", "A": "\u0410"}
    channels = [(f"{name} \u0448\u0438\u043d", "", units[unit]) for name, _, unit in CHANNELS]
    path = comtrade(tmp_path, channels=channels)
    path.write_bytes(path.read_text().encode("cp1251") + b"\x1a" * 40)
    data = path.with_suffix(".dat")
    data.write_bytes(data.read_bytes().replace(b"\r\n", b"\n\n") + b"\x1a")
    assert_true(read(path)[0], voltage=1000)


def test_section_markers_without_a_colon(tmp_path):
    path = comtrade(tmp_path, combined=True)
    path.write_bytes(
        path.read_bytes().replace(b"--- file type:", b"-- file type ").replace(b"DAT ASCII", b"DAT")
    )
    assert_true(read(path)[0])


def test_a_meters_names_and_a_relays_derived_channels(tmp_path):
    channels = [
        (f"{q}{n}", f"{p}{n}", unit)
        for q, p, unit in (("U", "V", "volt"), ("I", "I", "ampere"))
        for n in "123"
    ]
    channels += [("I4", "I4", "ampere"), ("SRC 1 Vag Mag", "", "kV"), ("J1 Ia", "_", "A"), ("3U0", "", "V")]
    frames, notes = read(
        comtrade(tmp_path, np.concatenate([six(TIME_S), np.ones((4, 1400))]), channels=channels)
    )
    assert_true(frames)
    assert 'not used: "I4", "SRC 1 Vag Mag", "J1 Ia", "3U0"' in notes


def test_secondary_values_become_primary_and_primary_ones_stay(tmp_path):
    tails = ["0,-32767,32767,11000,110,P"] * 3 + ["0,-32767,32767,400,5,s"] * 3
    assert_true(read(comtrade(tmp_path, tail=tails))[0], current=80)


def test_a_ratio_in_both_record_and_site_is_applied_once(tmp_path):
    path = comtrade(tmp_path, tail=["0,-32767,32767,1,1,P"] * 3 + ["0,-32767,32767,400,5,S"] * 3)
    known = site(tmp_path, extra='[[meter]]\nname = "m"\nsource = "modbus"\nhost = "127.0.0.1"\n'
                 'profile = "sicam-q100"\nct_ratio = 80\n')  # fmt: skip
    assert_true(correct(read(path, settings=known)[0], meter_hookups(known, live=False)["m"]), current=80)
    assert load_samples(path, Context(known)).current == pytest.approx(80 * six(TIME_S)[3:], abs=0.2)


def test_skew_is_taken_out(tmp_path):
    skews_us = [0, 40, 80, 120, 160, 400]
    values = np.array([six(TIME_S + 1e-6 * skew)[at] for at, skew in enumerate(skews_us)])
    assert_true(
        read(comtrade(tmp_path, values, tail=[f"{s},-32767,32767,1,1,P" for s in skews_us]))[0], within=5e-3
    )


@pytest.mark.parametrize(
    ("date", "extra", "unit_us"), [("", "1\n", 1), ("", "2.5\n", 2.5), ("000", "1\n", 1e-3)]
)
def test_timing_by_stamps(tmp_path, date, extra, unit_us):
    date = "02/03/2026,06:00:00.250000" + date
    path = comtrade(
        tmp_path,
        data_type="BINARY",
        rates=[(0, 1400)],
        stamps_us=TIME_S * 1e6 / unit_us,
        date=date,
        extra=extra,
    )
    frames, _ = read(path)
    assert_true(frames)
    assert np.diff(frames.time) == pytest.approx(10 / 50.1, abs=1e-5)


@pytest.mark.parametrize("second_hz", [3203, 6400])
def test_several_rates(tmp_path, second_hz):
    time_s = np.append(TIME_S, TIME_S[-1] + np.arange(1, 1401) / second_hz)
    path = comtrade(tmp_path, six(time_s), rates=[(3200, 1400), (second_hz, 2800)])
    context = Context()
    from_both = list(read_file(InputFile(path, context), context))
    assert sum(map(len, from_both)) == (4 if second_hz == 3203 else 3)
    for frames in from_both:
        assert_true(frames)


@pytest.mark.parametrize("data_type", TYPES)
def test_a_missing_value_is_a_gap(tmp_path, data_type):
    values = six(TIME_S)
    values[4, 300] = np.nan
    frames, notes = read(comtrade(tmp_path, values, data_type=data_type))
    assert np.argwhere(np.isnan(frames.current[:, :, 0])).tolist() == [[0, 1]]
    assert "1 readings lack a channel" in notes


def test_two_line_voltages_and_two_cts_give_three_phases(tmp_path):
    va, vb, vc, ia, _, ic = six(TIME_S)
    path = comtrade(tmp_path, np.array([va - vb, vc - vb, ia, ic]), channels=SIDES)
    frames, _ = read(path, settings=site(tmp_path, "3-wire"))
    assert_true(frames)
    assert not frames.flags.any()
    with pytest.raises(InputError, match='wiring = "3-wire"'):
        read(path, settings=site(tmp_path))


def test_feeders_share_the_voltages_and_need_telling_apart(tmp_path):
    values = six(TIME_S)
    channels = [*CHANNELS, *((f"Bay 2 I{p}", p, "A") for p in "ABC")]
    path = comtrade(tmp_path, np.concatenate([values, 2 * values[3:]]), channels=channels)
    known = site(tmp_path, meters=("north", "south"))
    with pytest.raises(InputError, match=r'any of "IA", "Bay 2 IA" could be the current of L1.*--map'):
        read(path, settings=known, meter="north")
    names = {"ia": "north", "IB": "north", "#6": "north", "Bay 2 *": "south"}
    (tmp_path / "map.toml").write_text(
        "".join(f'[[column]]\nname = "{n}"\nmeter = "{m}"\n' for n, m in names.items())
    )
    by_meter, _ = read_all(path, settings=known, map=tmp_path / "map.toml")
    assert_true(by_meter["north"])
    assert_true(by_meter["south"], current=2)


def test_the_wrong_frequency_or_voltage_is_pointed_out(tmp_path):
    path = comtrade(tmp_path)
    with pytest.raises(InputError, match=r"50 Hz system.*frequency_hz = 60"):
        read(path, settings=site(tmp_path, hz=60))
    frames, notes = read(path, settings=site(tmp_path, kv=11))
    assert frames.flags.all()
    assert "about 230.2 V where 6351 V is expected" in notes


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
@pytest.mark.parametrize(("announced", "message"), [
    (b"1500", "ends after sample 1,400 of the 1,500"), (b"1398", "goes on after sample 1,398"),
    (b"4000000000", "ends after sample 1,400 of the 4,000,000,000")])  # fmt: skip
def test_a_wrong_count_is_named(tmp_path, data_type, combined, announced, message):
    path = comtrade(tmp_path, data_type=data_type, combined=combined)
    edit(path, b"3200,1400", b"3200," + announced)
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_line_cut_short_or_lost_is_named(tmp_path):
    data = comtrade(tmp_path).with_suffix(".dat")
    lines = data.read_bytes().splitlines(keepends=True)
    data.write_bytes(b"".join(lines[:1200]) + lines[1200][:20])
    with pytest.raises(InputError, match=r"r\.dat, line 1201, sample 1,201"):
        read(data)
    data.write_bytes(b"".join(lines[:700] + lines[701:]))
    with pytest.raises(InputError, match="sample 701: is numbered 702"):
        read(data)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"23,6A,17D", b"24,6A,17D", "line 2: 24 channels"),
        (b"23,6A,17D", b"999999,999982A,17D", "line 2: the count of channels is 999999"),
        (b"23,6A,17D", b"24,7A,17D", "line 9: analog channel 7 needs 10 fields"),
        (b"23,6A,17D", b"22,6A,16D", "line 25: the line frequency should stand here alone"),
        (b",1,1,P", b",0,0,S", "line 3: secondary values cannot be made primary"),
        (b"3200,1400", b"1e12,1400", "line 28: the rate is 1e12"),
        (b"02/03/2026", b"32/13/2026", "line 29: .*32/13/2026"),
        (b"ASCII", b"TEXT", "line 31: the type of the data"),
        (b"\n50\n", b"\n16.7\n", "16.7 Hz system"),
    ],
)
def test_a_wrong_line_is_named(tmp_path, old, new, message):
    path = comtrade(tmp_path)
    edit(path, old, new)
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    kinds = [{"data_type": kind, "rates": [(3200, 200)], "combined": True} for kind in TYPES]
    kinds.append({"rates": [(0, 200)], "stamps_us": TIME_S[:200] * 1e6, "combined": True})
    return folder / "r.cff", [comtrade(folder, **kind).read_bytes() for kind in kinds]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(derandomize=True, deadline=None, max_examples=250, database=None)
@given(
    kind=st.integers(0, 4),
    at=st.integers(0, 1100) | st.integers(0, 5000),
    lost=st.sampled_from([0, 1, 2, 7, 10**6]),
    put=st.binary(max_size=3) | st.sampled_from([b"\n", b",", b"-", b"0", b"e300", b"9" * 30, b"nan", b'"']),
)
def test_damage_gives_readings_or_a_message_that_names_the_file(originals, kind, at, lost, put):
    path, records = originals
    path.write_bytes(records[kind][:at] + put + records[kind][at + lost :])
    try:
        frames, _ = read(path)
    except InputError as error:
        assert "r.cff" in str(error)
    else:
        assert np.isfinite(frames.time).all()
        assert lost < 10**6 or at > len(records[kind]) - 10


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
@pytest.mark.parametrize("announced", [1399, 1401])
def test_one_sample_more_or_less_is_a_note(tmp_path, data_type, combined, announced):
    path = comtrade(tmp_path, data_type=data_type, combined=combined)
    edit(path, b"3200,1400", b"3200,%d" % announced)
    frames, notes = read(path)
    assert_true(frames)
    assert f"has 1,400 samples where {path.name} announces {announced:,}" in notes


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_a_last_sample_cut_short_is_refused(tmp_path, data_type):
    data = comtrade(tmp_path, data_type=data_type).with_suffix(".dat")
    data.write_bytes(data.read_bytes()[: -8 if data_type == "BINARY" else -45])
    with pytest.raises(InputError, match=r"sample 1,(399|400)"):
        read(data)


def test_rates_without_samples_are_skipped(tmp_path):
    assert_true(read(comtrade(tmp_path, rates=[(3200, 700), (0, 0), (3200, 1400), (50, 1400)]))[0])


def test_a_sample_less_is_refused_if_the_last_line_has_no_end(tmp_path):
    data = comtrade(tmp_path).with_suffix(".dat")
    data.write_bytes(b"\r\n".join(data.read_bytes().splitlines()[:-1]))
    with pytest.raises(InputError, match="ends after sample 1,399"):
        read(data)

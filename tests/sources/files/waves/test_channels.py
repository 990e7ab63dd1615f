"""Channels are settled by ranked evidence, and held against their samples."""

import numpy as np
import pytest

from harmd.core.errors import InputError
from harmd.sources.files.waves.meanings import channel_named, with_phases_numbered
from tests.waveform.records import CHANNELS, assert_true, comtrade, read, six, table

TIME_S = np.arange(1400) / 3200
SIX = six(TIME_S)
HEADER = "time_s,Va,Vb,Vc,Ia,Ib,Ic"


def mapping(folder, *entries):
    (folder / "map.toml").write_text("".join(f"[[column]]\n{entry}\n" for entry in entries))
    return folder / "map.toml"


@pytest.mark.parametrize(
    ("names", "fields", "phases"),
    [
        ("Ua1;Ub1;Uc1", "", "L1 L2 L3"),
        ("Ua2;Ub2;Uc2", "ABC", "L1 L2 L3"),
        ("U1a;U1b;U1c", "", "L1 L2 L3"),
        ("I_A3;I_B3;I_C3", "", "L1 L2 L3"),
        ("U21;U22;U23", "", "L1 L2 L3"),
        ("U12;U22;U32", "ABC", "L1 L2 L3"),
        ("Uac_L1;Uac_L2;Uac_L3", "ABC", "L1 L2 L3"),
        ("Vac L1;Vac L2;Vac L3", "", "L1 L2 L3"),
        ("Ua;Ub;Uc", "111", "L1 L2 L3"),
        ("Ua;Ub;Uc", "012", "L1 L2 L3"),
        ("Ia;Ib;Ic", "456", "L1 L2 L3"),
        ("V(in);I(R1)", "", "None L1"),
        ("Ua;Ub;Uc", "NNN", "L1 L2 L3"),
        ("Ua;Ub;Uc", "ACB", "L1 L3 L2"),
        ("Uab;Ubc;Uca", "ABC", "L12 L23 L31"),
        ("Uab1;Ubc1;Uac1", "", "L12 L23 L13"),
        ("V(a);V(b);V(c)", "", "L1 L2 L3"),
        ("V(a,b);V(b,c);V(c,a)", "", "L12 L23 L31"),
        ("I(a);I(b);I(c)", "", "L1 L2 L3"),
        ("CH1 (V);CH2 (V);CH3 (V)", "", "L1 L2 L3"),
        ("V_ch1;V_ch2;V_ch3;I_ch1;I_ch2;I_ch3", "", "L1 L2 L3 L1 L2 L3"),
        ("U1;U2;U3;I4", "", "L1 L2 L3 other"),
        ("U1;U2;U3;I4;I5;I6", "", "L1 L2 L3 None None None"),
        ("1 Volt;2 Volt", "", "None None"),
        ("V1;I2", "", "None None"),
        ("V2;I2", "", "L2 L2"),
        ("v_l1;i_l2", "", "L1 L2"),
    ],
)
def test_phases_are_settled_together(names, fields, phases):
    channels = [
        channel_named(at, name, None, fields[at : at + 1]) for at, name in enumerate(names.split(";"))
    ]
    assert [str(channel.phase) for channel in with_phases_numbered(channels)] == phases.split()


def test_a_lone_current_has_the_phase_of_the_lone_voltage(tmp_path):
    frames, _ = read(table(tmp_path, "time_s,Vb,Current", TIME_S, SIX[[1, 4]]))
    assert np.abs(frames.current[0, :, 0]) == pytest.approx([np.nan, 40], rel=1e-3, nan_ok=True)
    with pytest.raises(InputError, match=r"of L1, but its only current.*of L3.*--map"):
        read(table(tmp_path, "time_s,V(a),I(C1)", TIME_S, SIX[[0, 3]]))


def test_a_field_outranks_a_name_unless_the_samples_contradict_it(tmp_path):
    channels = [("Ua", "A", "V"), ("Uc", "B", "V"), ("Ub", "C", "V"), *CHANNELS[3:]]
    frames, notes = read(comtrade(tmp_path, channels=channels))
    assert_true(frames)
    assert '"Uc" is L2 by its phase field, but L3 by its name' in notes
    with pytest.raises(InputError, match=r"by its name; the voltages .* L1, L3, L2.*--map"):
        read(comtrade(tmp_path, SIX[[0, 2, 1, 3, 4, 5]], channels=channels))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (SIX * np.array([[1], [-1], [1], [1], [1], [1]]), "not 120 degrees apart"),
        (SIX[[0, 0, 0, 3, 4, 5]], "not 120 degrees apart"),
        (SIX[[0, 1, 2, 3, 5, 4]], "turn against the voltages"),
    ],
)
def test_a_guess_that_the_samples_contradict_is_refused_and_a_statement_noted(tmp_path, values, message):
    path = table(tmp_path, HEADER, TIME_S, values)
    with pytest.raises(InputError, match=f"{message}.*--map"):
        read(path)
    confirmed = mapping(tmp_path, *(f'name = "*{p}"\nphase = "L{n}"' for n, p in enumerate("abc", 1)))
    assert message in read(path, map=confirmed)[1]
    assert message in read(comtrade(tmp_path, values))[1]


@pytest.mark.parametrize(
    "voltages",
    [
        SIX[:3] - SIX[0],  # an earth fault in an isolated network
        np.array([SIX[0], -SIX[0] / 2, -SIX[0] / 2]),  # a fault between two lines
        SIX[:3] * np.array([[1], [0.3], [1]]),
        SIX[:3] * np.array([[1], [1], [0]]),
    ],
)
def test_a_fault_that_fills_the_record_is_read(tmp_path, voltages):
    frames, notes = read(table(tmp_path, HEADER, TIME_S, np.concatenate([voltages, SIX[3:]])))
    assert np.abs(frames.voltage[0, :, 0]) == pytest.approx(voltages.std(axis=1), rel=0.01, abs=0.01)
    assert "unbalanced throughout" in notes


def test_sound_channels_draw_no_remark(tmp_path):
    assert "--map" not in read(table(tmp_path, HEADER, TIME_S, SIX))[1]


def test_a_current_clamp_on_a_third_input_is_not_a_third_voltage(tmp_path):
    with pytest.raises(InputError, match=r"by its number alone.*unbalanced"):
        read(table(tmp_path, "time_s,CH1 (V),CH2 (V),CH3 (V)", TIME_S, SIX[[0, 1, 3]]))


def test_a_voltage_near_no_standard_level(tmp_path):
    path = table(tmp_path, HEADER, TIME_S, SIX * np.array([[0.0276]] * 3 + [[1]] * 3))
    with pytest.raises(InputError, match=r"6\.3\d+ V to neutral.*states no unit.*--map"):
        read(path)
    assert_true(read(path, map=mapping(tmp_path, 'name = "V*"\nunit = "kV"'))[0], voltage=27.6)
    assert "near no standard level" in read(comtrade(tmp_path, SIX / 10))[1]
    with pytest.raises(InputError, match="near no standard level"):
        read(comtrade(tmp_path, tail="0,-32767,32767,400000,100,S"))


@pytest.mark.parametrize(("side", "factor"), [("S", 2200), ("P", 1000)])
@pytest.mark.parametrize("unit", ["V/kV", "kV/V", "\u0412/\u043a\u0412"])
def test_a_unit_for_each_side_of_the_transformer(tmp_path, unit, side, factor):
    channels = [(name, phase, unit) for name, phase, _ in CHANNELS[:3]] + CHANNELS[3:]
    tails = [f"0,-32767,32767,220,100,{side}"] * 3 + ["0,-32767,32767,1,1,P"] * 3
    path = comtrade(tmp_path, channels=channels, tail=tails)
    path.write_bytes(path.read_text().encode("cp1251"))
    assert_true(read(path)[0], voltage=factor)


def test_a_garbled_unit_asks_for_the_encoding(tmp_path):
    path = comtrade(tmp_path, channels=[(n, p, "\u4f0f") for n, p, _ in CHANNELS[:3]] + CHANNELS[3:])
    path.write_bytes(path.read_text().encode("gbk"))
    with pytest.raises(InputError, match=r"the unit .* is not one of a voltage.*--map.*--encoding"):
        read(path)
    assert_true(read(path, encoding="gbk")[0])

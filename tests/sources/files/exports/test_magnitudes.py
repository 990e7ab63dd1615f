"""What an export's numbers mean where its columns leave that open."""

import math

import pytest

from harmd.config import Settings
from harmd.core.errors import InputError
from tests.sources.files.exports.test_exports import T0, T1, table
from tests.sources.files.tables import read

LOW_VOLTAGE = Settings(
    bus=[{"name": "lv", "nominal_kv": 0.4, "party": [{"name": "m", "role": "customer", "meter": "m"}]}]
)


def values(folder, header, *rows, column="v_rms", settings=LOW_VOLTAGE, **options):
    """Of L1 at the first time, by order; and the notes."""
    found, notes = read(folder, table(header, *rows), settings=settings, **options)
    return {key[3]: row.get(column) for key, row in found.items() if (key[0], key[2]) == (T0, 1)}, notes


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("2.5,-200,-3,4", {1: 200, 5: 3, 7: 4}),
        ("2.5,200,-3,4", {1: 200, 5: 3, 7: 4}),
        (",200,-1,-4", {1: 200, 5: 1, 7: 4}),
        (",-200,-9999,4", {1: 200, 7: 4}),
        (",200,-999.9,-32768", {1: 200}),
        (",200,-1,4", {1: 200, 7: 4}),
        (",200,-2,-2", {1: 200}),
        ("2,200,-77,4", {1: 200, 7: 4}),
    ],
)
def test_a_sign_is_dropped_unless_it_marks_a_missing_value(tmp_path, row, expected):
    found, notes = values(tmp_path, "THD U1 [%],U1 H1 [V],U1 H5 [V],U1 H7 [V]", row)
    assert found == expected
    assert ("taken as blank" in notes) == (len(expected) < 3)


@pytest.mark.parametrize(
    ("header", "row", "volts"),
    [
        ("Vrms ph-n L1N,THD V L1N,V H5 L1N,V H7 L1N", "200.25,5,3,4", 6),
        ("Vrms ph-n L1N,THD V L1N,V H5 L1N,V H7 L1N", "200.06,2.5,3,4", 3),
        ("THD V1,V1 H5,V1 H7", "5,3,4", 6.928),
        ("V1 H1,THD V1,V1 H5,V1 H7", "220,5,3,4", 6.6),
        ("V1 H1,THD V1,V1 H5,V1 H7", "200,4,3,4", 3),  # in percent they would exceed the THD
        ("V1 rms,V1 H1,V1 H5,V1 H7", "220,99.875,3,4", 6.6),
        ("V1 rms,V1 H1,V1 H5", "220,95,3", 6.944),
        ("V1 rms,V1 H1,V1 H5,V1 H7", "220.275,220,3,4", 6.6),
        ("V1 H1,THD V1,V1 H5,V1 H7", "220,5.5,3,4", 6.6),
        ("V1 H1 [%],V1 H5 [%]", "220,3", 6.6),
        ("V1 H1,THD V1,V1 H5,V1 H7", "0.22,5,3,4", 6.6),
        ("V1 H5,V1 H7,I1 H5,P1 H5,Q1 H5", "3,4,5,9,12", 3),
    ],
)
def test_the_data_show_the_unit(tmp_path, header, row, volts):
    assert values(tmp_path, header, row)[0][5] == pytest.approx(volts, abs=2e-3)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Vrms L1N,Volts Harmonics5 L1N,Volts Harmonics7 L1N", "220.275,3,4"),
        ("Vrms L1N,THD V L1N,Volts Harmonics5 L1N", "220.275,5,3"),
        ("U1 H1 [V],U1 H5,U1 H7", "220,3,4"),
        ("U1 H1,THD U1,U1 H5,U1 H7", "220,8,3,4"),
        ("U1 H1,THD U1,U1 H5", "220,3.3,3"),
    ],
)
def test_where_they_do_not_the_question_gives_the_map(tmp_path, header, row):
    with pytest.raises(InputError, match=r"0\.csv: the voltage harmonics have no unit.*--map") as asked:
        values(tmp_path, header, row)
    entries = str(asked.value).partition("such as this:")[2]
    assert values(tmp_path, header, row, map=entries)[0][5] == pytest.approx(6.6, abs=2e-3)


def test_currents_follow_the_voltages_and_the_thd_completes_their_rms(tmp_path):
    header, row = "THD V1,V1 H5,I1 rms,THD I1,I1 H5", "3,3,125,75,20"
    assert values(tmp_path, header, row, column="i_rms")[0] == pytest.approx({1: 100, 5: 20})


def test_what_the_data_contradict_is_refused_or_said(tmp_path):
    with pytest.raises(InputError, match="too large for the THD column"):
        values(tmp_path, "V1 H1,THD V1,V1 H5", "200,1,30")
    with pytest.raises(InputError, match="They agree if the harmonics are in percent"):
        values(tmp_path, "V1 H1 [V],THD V1,V1 H5 [V],V1 H7 [V]", "200,5,3,4")
    notes = values(tmp_path, "V1 H1 [V],THD V1,V1 H5 [V]", "200,5,3")[1]
    assert "add up to 1.5 %, and the THD column says 5 %. Orders are missing" in notes
    notes = values(tmp_path, "V1 H1 [V],V2 H1 [V],V3 H1 [V]", "230,400,231")[1]
    assert "is 230 on L1, 400 on L2, 231 on L3, but" in notes


@pytest.mark.parametrize(
    ("names", "rms", "settings", "volts"),
    [
        ("U L1 [V]", "240.3", LOW_VOLTAGE, 7.2),
        ("U L1 [V]", "240.3", None, 7.2),
        ("U L1", "6.3579", None, 190.5),
        ("U12 [V],U23 [V],U31 [V]", "416.2,416.2,416.2", None, 7.2),
        ("U L1 [V]", "416.2", LOW_VOLTAGE, 6.928),
    ],
)
def test_percent_is_scaled_by_the_rms_voltage(tmp_path, names, rms, settings, volts):
    header = f"{names},U L1 H1 [%],U L1 H5 [%],U L1 H7 [%]"
    found, notes = values(tmp_path, header, f"{rms},100,3,4", settings=settings)
    assert found[5] == pytest.approx(volts, rel=2e-4)
    assert ("far from the bus's" in notes) == (volts == 6.928)


def test_a_row_without_its_rms_takes_the_nominal_voltage_or_is_counted(tmp_path):
    text = table("U L1 [V],U L1 H5 [%]", "240,3", ",3")
    rows, _ = read(tmp_path, text, settings=LOW_VOLTAGE)
    assert rows[T1, "m", 1, 5]["v_rms"] == pytest.approx(6.928, abs=1e-3)
    assert "no rms voltage beside them, left out: 1." in read(tmp_path, text)[1]


@pytest.mark.parametrize(
    ("v_deg", "i_deg", "expected", "said"),
    [
        ((0, -120, 120), (-20, -140, 100), -140, "one reference"),
        ((0, 240, 120), (340, 220, 100), -140, "one reference"),
        ((0, -120, 120), (-20, -20, -20), -140, "against its own phase's voltage"),
        (*([math.radians(x) for x in xs] for xs in ((0, -120, 120), (-20, -140, 100))), -140, "radians"),
        ((0, 10, 50), (-20, -140, 100), None, "not 120 degrees apart"),
    ],
)
def test_an_angle_with_no_order_is_the_fundamentals(tmp_path, v_deg, i_deg, expected, said):
    header = ",".join(f"Ufnd{p}[V],U{p} angle,Ifnd{p}[A],I{p} angle" for p in "123")
    row = ",".join(f"230,{v},100,{i}" for v, i in zip(v_deg, i_deg, strict=True))
    rows, notes = read(tmp_path, table(header, row))
    assert rows[T0, "meter", 2, 1].get("second") == (expected and pytest.approx(expected))
    assert said in notes


def test_the_fundamentals_angles_give_its_power_beside_harmonics_without_any(tmp_path):
    header = "Ufnd1[V],Udeg1[deg],Ifnd1[A],Ideg1[deg],U1 H5[V]"
    rows, _ = read(tmp_path, table(header, "200,0,10,-60,3"))
    assert rows[T0, "meter", 1, 5] == {"v_rms": 3}
    assert [rows[T0, "meter", 1, 1][part] for part in ("first", "second")] == pytest.approx([1000, 1732.05])

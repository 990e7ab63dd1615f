import pytest

from harmd.sources.files.exports.column_names import PHASE_NAMES, meaning_of

UNDERSTOOD = {
    "U H 5 L1 avg. 10 min [V]": "voltage 5 L1 V",
    "H5_UL2_[%]": "voltage 5 L2 %",
    "H7_I3_[A]": "current 7 L3 A",
    "H5_U12_[%]": "voltage 5 L12 %",
    "Ih5 L2": "current 5 L2 None",
    "Volts Harmonics5 AN Avg": "voltage 5 L1 None",
    "Amps Harmonics2 C Avg": "current 2 L3 None",
    "Harmonické kmity napätia2 L1N Priem": "voltage 2 L1 None",
    "Napätie harmonické fázový uhol1 L2N": "voltage_angle 1 L2 None",
    "Ufnd2_Avg[V]": "voltage 1 L2 V",
    "AveU2(3)": "voltage 3 L2 None",
    "A2 H3 A": "current 3 L2 A",
    "V3 H1 % f": "voltage 1 L3 %",
    "U23 H5 % r": "voltage 5 L23 %rms",
    "U1h5 Avg [% Un]": "voltage 5 L1 %nominal",
    "Spannung 3. Harmonische L1-N Mittelwert": "voltage 3 L1 None",
    "Oberschwingungsstrom L2 Ordnung 7 in A": "current 7 L2 A",
    "Harmonic 5 Voltage L1-L2 (kV)": "voltage 5 L12 kV",
    "Voltage B-N 11th Harmonic": "voltage 11 L2 None",
    "Phase A Current H5 (A)": "current 5 L1 A",
    "Current Phase B H5 Angle": "current_angle 5 L2 None",
    "H5 L3 Harmonics Voltage Phase": "voltage_angle 5 L3 None",
    "Ib_h07_mA": "current 7 L2 mA",
    "BVHarm5": "voltage 5 L2 None",
    "Harmonic Distortion V2 H5 (%)": "voltage 5 L2 %",
    "P H5 L1 [kW]": "active_power 5 L1 kW",
    "H5, L1 Reactive Power Harmonics (Cycle by Cycle) Average": "reactive_power 5 L1 None",
    "Corriente armónico 5 fase S": "current 5 L2 None",
    "Prąd harm. 5 L1 śr. [A]": "current 5 L1 A",
    "Напряжение гармоника 5 фаза С": "voltage 5 L3 None",  # noqa: RUF001
    "B相电压5次谐波": "voltage 5 L2 None",
}
LEFT_OUT = {
    "interharmonics": [
        "U IH 5 L1 avg [V]",
        "I IH 5 L1",
        "IH5_UL1_[V]",
        "L1 Current H5.5",
        "Inter-harmonic 5 U L1",
    ],
    "minima and maxima": ["U H 10 L1 min [V]", "MaxU1(5)", "H13_UL3_max_[V]", "U H 5 L1 max. 10 min"],
    "neutral": ["AN H5 A", "VNE H5 V", "Amps Harmonics3 N Avg", "H5 I L4"],
    "distortion": ["THD U L1 avg [%]", "V1 THD 50", "TDD I L1"],
    "limits and statistics": ["V L1 H5 95%", "U L1 H5 limit"],
    "other quantities": ["S1 (VA) H5 % f", "Power factor L1 H5"],
    "angles of no one voltage or current": ["Phi H5 L1", "Angle U-I H5 L1"],
    "not understood": ["U L1 H5 [A]", "V L1 H2-50"],
}


@pytest.mark.parametrize(("name", "expected"), UNDERSTOOD.items())
def test_a_name_is_understood_in_any_letter_case(name, expected):
    for spelling in (name, name.upper(), name.lower()):
        meaning = meaning_of(spelling)
        assert meaning.left_out is None
        assert f"{meaning.quantity} {meaning.order} {PHASE_NAMES[meaning.phase]} {meaning.unit}" == expected


@pytest.mark.parametrize(("kind", "names"), LEFT_OUT.items())
def test_what_is_no_harmonic_of_a_phase_is_left_out(kind, names):
    assert {name: meaning_of(name).left_out for name in names} == dict.fromkeys(names, kind)

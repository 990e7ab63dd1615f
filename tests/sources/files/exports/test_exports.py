import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmd.core.errors import InputError
from harmd.sources.files.exports import collection, sheets
from tests.sources.files.tables import read, site, times, workbook

T0, T1 = "2026-03-17T06:00:00Z", "2026-03-17T06:10:00Z"
FLAGGING = """Analyzer:;PQM-711
Recording start: ;2026-03-17 08:00:00.004
Time:;(UTC+2)
E - event;
G - GPS no synchronization;

;;'E';'G';Date      ;Time (UTC+2);THD U L1 avg [%];U H 1 L1 avg [V];U H 5 L1 avg [V];U H 5 L1 max [V]
;;   ; G ;2026-03-17;08:00:00.000;1,59            ;235,02          ;3,0759          ;9,1
;; E ;   ;2026-03-17;08:10:00.000;1,54            ;235,26          ;2,9668          ;9,2
"""


def table(header, *values):
    return "\n".join([f"Time,{header}", *(f"{t},{row}" for t, row in zip((T0, T1), values, strict=False))])


def periods(order, mark=".", late_ms=0, meter="Customer 1"):
    kinds = ("Active Power Harmonics", "Reactive Power Harmonics", "Harmonics Current", "Harmonics Voltage")
    names = [f"H{order}, L1 {kind} (Cycle by Cycle), {meter}@Utility 1 Average" for kind in kinds]
    rows = [
        f"17/03/2026 06:00:0{s}.000\t17/03/2026 06:00:0{s + 4}.{late_ms:03}\t-1.5\t112.25\t7.25\t{order}.5"
        for s in (0, 4)
    ]
    body = "\n".join(rows).replace(".", mark)
    return f"{meter}: statistical data\n\nPeriod Start\tPeriod End\t" + "\t".join(names) + f"\n{body}\n"


def test_remarks_padding_a_zone_in_the_header_and_flags(tmp_path):
    rows, notes = read(tmp_path, FLAGGING, settings=site("a"))
    assert rows == {
        (T0, "a", 1, 1): {"v_rms": 235.02},
        (T0, "a", 1, 5): {"v_rms": 3.0759},
        (T1, "a", 1, 1): {"v_rms": 235.26, "flags": 1},
        (T1, "a", 1, 5): {"v_rms": 2.9668, "flags": 1},
    }
    assert 'voltage (V), L1, orders 1, 5: "U H 1 L1 avg [V]" and 1 more' in notes
    assert 'left out, minima and maxima: "U H 5 L1 max [V]"' in notes
    assert "unsynchronised clock, used: 1." in notes


def test_files_with_some_orders_each_merge_into_one_reading(tmp_path):
    rows, notes = read(tmp_path, periods(5), periods(7, ",", late_ms=30))
    assert times(rows) == ["2026-03-17T06:00:04.030Z", "2026-03-17T06:00:08.030Z"]
    expected = {"v_rms": 7.5, "i_rms": 7.25, "first": -1.5, "second": 112.25}
    assert (rows[times(rows)[0], "Customer 1", 1, 7], len(rows)) == (expected, 4)
    assert "0.03 s apart" in notes


def test_percent_in_one_file_meets_its_fundamental_in_another(tmp_path):
    rows, _ = read(tmp_path, table("V1 H5 %,A1 H5 %", "2,10"), table("V1 H1 [kV],A1 H1 [mA]", "6.4,500"))
    assert rows[T0, "meter", 1, 5] == {"v_rms": 128, "i_rms": 0.05}


def test_percent_without_a_fundamental(tmp_path):
    text = table("V1 H5 %,A1 H5 %", "2,10")
    rows, notes = read(tmp_path, text, settings=site("a"))
    assert rows == {(T0, "a", 1, 5): {"v_rms": pytest.approx(127.017, abs=1e-3)}}
    assert "the nominal 6350.85 V is used" in notes and "cannot become amperes" in notes
    with pytest.raises(InputError, match="Give --config"):
        read(tmp_path, text)


def test_percent_of_the_rms_and_a_fundamental_from_the_rms(tmp_path):
    rows, notes = read(tmp_path, table("V1 H1 [V],V1 H5 % r,A1 rms [A],A1 H5 %", "80,60,50,75"))
    assert rows[T0, "meter", 1, 1] == {"v_rms": 80, "i_rms": 40}
    assert rows[T0, "meter", 1, 5] == {"v_rms": 60, "i_rms": 30}
    assert "worked out from the rms current" in notes


@pytest.mark.parametrize(
    ("header", "values", "volts"),
    [
        ("V1 H1,V1 H5,V1 H7,THD V1", "200,3,4,5", 6),
        ("V1 H1,V1 H5,V1 H7,THD V1", "200,3,4,2.5", 3),
        ("V1 H1,V1 H5", "100,3", 190.526),
    ],
)
def test_the_data_show_whether_numbers_without_a_unit_are_percent(tmp_path, header, values, volts):
    rows, notes = read(tmp_path, table(header, values), settings=site("a"))
    assert rows[T0, "a", 1, 5]["v_rms"] == pytest.approx(volts, abs=1e-3)
    assert "voltage has no unit" in notes


def test_rms_columns_are_not_taken_for_orders(tmp_path):
    with pytest.raises(InputError, match="line 1: no column is understood as a harmonic"):
        read(tmp_path, table("U1 [V],U2 L2 [V],U12 [V],I3 [A],THD U1 [%]", "230,231,400,5,2"))


def test_line_to_line_voltages_become_those_to_neutral(tmp_path):
    rows, notes = read(tmp_path, table("U12 H5 [V],U23 H5 [V],U31 H5 [V]", "3,3,3"))
    assert [row["v_rms"] for row in rows.values()] == pytest.approx([3**0.5] * 3)
    assert "cannot show the zero sequence" in notes


def test_angles_are_turned_to_the_fundamental_of_l1(tmp_path):
    header = ",".join(
        f"{q}1 H{h} {unit}" for h in (1, 5) for q, u in ("VV", "IA") for unit in (f"[{u}]", "angle")
    )
    rows, _ = read(tmp_path, table(header, "230,10,5,-20,4,80,1,20"))
    assert rows[T0, "meter", 1, 5] == {"v_rms": 4, "i_rms": 1, "first": 30, "second": -30}
    rows, notes = read(tmp_path, table(header, "230,0,5,0,4,80,1,20"))
    assert rows[T0, "meter", 1, 5] == {"v_rms": 4, "i_rms": 1}
    assert "against its own fundamental" in notes


def test_a_header_of_several_rows(tmp_path):
    text = "Report\n,Voltage,,,,Current,\n,L1,,L2,,L1,\nTime,1,5,1,5,1,5\n,kV,V,kV,V,A,A\n"
    text += f"{T0},6.3,61,6.4,62,90,7.5\n"
    rows, _ = read(tmp_path, text)
    assert {key[2:]: row for key, row in rows.items()} == {
        (1, 1): {"v_rms": 6300, "i_rms": 90},
        (1, 5): {"v_rms": 61, "i_rms": 7.5},
        (2, 1): {"v_rms": 6400},
        (2, 5): {"v_rms": 62},
    }


@pytest.mark.parametrize(
    "text",
    [
        table("Pump 2 V L1 H5,mill V L1 H5", "1.5,2.5"),
        f"Time,Device,Phase,V H5\n{T0},pump 2,A,1.5\n{T0},mill,A,2.5\n{T0},other,A,3.5",
        f"Time,Meter,Order,U L1 [V]\n{T0},pump 2,5,1.5\n{T0},mill,5,2.5",
    ],
)
def test_several_meters_in_one_file(tmp_path, text):
    rows, _ = read(tmp_path, text, settings=site("pump 2", "mill"))
    assert rows == {(T0, "pump 2", 1, 5): {"v_rms": 1.5}, (T0, "mill", 1, 5): {"v_rms": 2.5}}


def test_whose_a_file_is(tmp_path):
    with pytest.raises(InputError, match=r"names no meter\. Give --meter"):
        read(tmp_path, FLAGGING, settings=site("a", "b"))
    with pytest.raises(InputError, match='readings of "Customer 1", but'):
        read(tmp_path, periods(5), settings=site("a"))
    rows, _ = read(tmp_path, FLAGGING, periods(7, meter="a"), settings=site("a", "b"), meter="b")
    assert {(meter, order) for _, meter, _, order in rows} == {("b", 1), ("b", 5), ("a", 7)}


def test_stamps_at_the_start_are_moved_to_the_end(tmp_path):
    text, ends = table("V1 H5 [V]", "1", "2"), [T1, "2026-03-17T06:20:00Z"]
    assert times(read(tmp_path, text, stamps="start")[0]) == ends
    assert times(read(tmp_path, text.replace("Time", "Start time"))[0]) == ends
    assert times(read(tmp_path, text)[0]) == [T0, T1]


def test_a_mapping_file_overrules(tmp_path):
    entries = [
        'name = "kanal 7"\nquantity = "Current"\norder = 7\nphase = "l2"\nunit = "kA"',
        'name = "V1 H*"\nunit = "kV"',
        'name = "#4"\nquantity = "ignore"',
    ]
    mapping = "".join(f"[[column]]\n{entry}\n" for entry in entries)
    text = table("Kanal 7,V1 H5,V1 H5,V1 H5 max", "0.5,0.25,9,9")
    rows, _ = read(tmp_path, text, map=mapping)
    assert rows == {(T0, "meter", 1, 5): {"v_rms": 250}, (T0, "meter", 2, 7): {"i_rms": 500}}
    with pytest.raises(InputError, match=r"\(column 3\) and .* seem to hold the same"):
        read(tmp_path, text)
    with pytest.raises(InputError, match='no export has a column "absent"'):
        read(tmp_path, text, map=mapping + '[[column]]\nname = "absent"\norder = 3')


def test_a_workbook_of_several_sheets(tmp_path):
    def sheet(names, units, *values):
        days = (["02/03/2026", "23:50:00"], ["03/03/2026", "00:00:00"])
        body = [day + row for day, row in zip(days, values, strict=True)]
        return [["Harmoniques"], ["Date:", "Heure:", *names], ["", "", *units], *body]

    book = {
        "Infos": [["Début", "02/03/2026", "23:50:00"], ["Fin", "03/03/2026", "00:10:00"]],
        "V %": sheet(["V2 H1", "V2 H5", "V2 H7"], ["% f"] * 3, [100, 9, 2], [100, 9, "- - -"]),
        "V rms": sheet(["V2 H1", "V2 H5", "VNE H5"], ["V"] * 3, [200, 3.5, 1], [210, "4,5", 1]),
    }
    rows, notes = read(tmp_path, workbook(tmp_path, book))
    assert times(rows) == ["2026-03-03T00:00:00Z", "2026-03-03T00:10:00Z"]
    assert [row["v_rms"] for row in rows.values()] == [200, 3.5, 4, 210, 4.5]
    assert "the recording ends one period after the last" in notes


def test_workbooks_past_the_limits_or_cut_short_are_refused(tmp_path, monkeypatch):
    far = '<row r="1"><c r="A1"><v>1</v></c></row><row r="999999"><c r="XFD999999"><v>1</v></c></row>'
    with pytest.raises(InputError, match="spans over 10,000,000 cells"):
        read(tmp_path, workbook(tmp_path, {"far": far}))
    with pytest.raises(InputError, match="not a whole XLSX workbook"):
        read(tmp_path, workbook(tmp_path, {"a": [[1]]})[:-100])
    monkeypatch.setattr(sheets, "LARGEST_WORKBOOK_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        read(tmp_path, workbook(tmp_path, {"a": [[1]]}, padding=bytes(2 << 20)))


def test_tables_past_the_limits_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="line 1: more than 16,384 columns"):
        read(tmp_path, table("V1 H5," * 20_000, "1," * 20_000))
    monkeypatch.setattr(collection, "MOST_VALUES", 5)
    with pytest.raises(InputError, match="over 5 values"):
        read(tmp_path, FLAGGING)


def test_a_truncated_file_is_named_with_its_line(tmp_path):
    rows, notes = read(tmp_path, FLAGGING[:-30])
    assert times(rows) == [T0]
    assert "line 9: 8 cells where the header has 10" in notes


def test_a_file_that_ends_within_its_last_number_is_named_too(tmp_path):
    text = "Time,V1 H5 [V]\n" + "\n".join(f"2026-03-17 06:{minute:02},118.02" for minute in range(40))
    assert len(read(tmp_path, text)[0]) == 40
    rows, notes = read(tmp_path, text[:-4])
    assert len(rows) == 39 and "line 41: the file ends in the middle of a number" in notes


@pytest.mark.slow
def test_no_damage_to_an_export_crashes(tmp_path):
    junk = st.sampled_from(
        ['"', ";", "\n", "\t", "\0", "%", "9" * 30, "H", "L2", "²", "٣", "-", ":", "@", ","]
    )

    @settings(derandomize=True, max_examples=200, deadline=None, database=None)
    @given(st.lists(st.tuples(st.integers(0, len(FLAGGING)), st.integers(0, 30), junk), max_size=3))
    def check(edits):
        text = FLAGGING
        for at, length, piece in edits:
            text = text[:at] + piece + text[at + length :]
        try:
            assert read(tmp_path, text, settings=site("a"))[0]
        except InputError as error:
            assert "0.csv" in str(error)

    check()

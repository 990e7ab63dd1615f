"""Recordings that are spread over files, sheets or rows, and tables that do not name their columns."""

from pathlib import Path

import pytest

from harmd.core.errors import InputError
from harmd.sources.files import Context, Recording
from harmd.sources.files.exports import channels
from harmd.sources.files.stamps import parse_stamp
from tests.sources.files.tables import read, site, times, workbook

STAMPS = [f"2026-03-02 06:{minutes}0:00" for minutes in range(4)]
T0 = "2026-03-02T06:00:00Z"


def table(header, *rows, stamps=STAMPS):
    return "\n".join([f"Time,{header}", *(f"{stamp},{row}" for stamp in stamps for row in rows), ""])


def read_folder(folder, files, settings=None):
    """The first reading's magnitudes by meter, phase and order, and the notes."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    context = Context(settings or site("m"))
    recording = Recording([folder], context, folder)
    rows = [row for block in recording.rows() for row in block]
    found = {
        (context.meters[row["meter"]], int(row["phase"]) + 1, int(row["order"]), unit): float(row[name])
        for row in rows
        for unit, name in (("V", "v_rms"), ("A", "i_rms"))
        if row["time"] == rows[0]["time"] and row[name] >= 0
    }
    return found, "\n".join(recording.notes())


@pytest.mark.parametrize(
    "clock",
    [
        "3:04:05 PM.250",
        "3:04:05 p.m. 250",
        "3:04:05PM,25",
        "PM 3:04:05.25",
        "下午3:04:05.250",
        "15:04:05.25 Uhr",
    ],
)
def test_a_clocks_parts_may_come_in_any_order(clock):
    assert parse_stamp(f"2026/03/02 {clock}") == parse_stamp("2026-03-02T15:04:05.250")


def test_dates_with_words_for_their_parts():
    for text in ("2026年3月2日15時04分05秒", "2026년 3월 2일 오후 3:04:05"):
        assert parse_stamp(text) == parse_stamp("2026-03-02T15:04:05")


def test_pm_in_its_own_column_counts_and_elapsed_time_does_not(tmp_path):
    rows, _ = read(tmp_path, "Date,Elapsed,Time,AM/PM,U L1 H5 [V]\n2026-03-02,00:10:00,3:00:00,PM,6.5\n")
    assert times(rows) == ["2026-03-02T15:00:00Z"]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("CH,AVG_01,AVG_05", ["V1[V],230,6", "V2[V],231,7", "A2[A],100,20"]),
        ("Signal,H1,H5,THD", ["Ua,230,6,2.61", "Ub,231,7,3.03", "Ib,80,20,25"]),
        ("Name,Unit,H1,H5", ["U L1,kV,0.23,0.006", "U L2,V,231,7", "I L2,A,100,20"]),
        ("Channel,U H5 [V],I H5 [A]", ["L1,6,", "L2,7,20"]),
        ("Phase,Quantity,H5", ["L1,Voltage,6", "L2,Voltage,7", "L2,Current,20"]),
        ("Channel,Order,Value", ["U L1 [V],5,6", "U L2 [V],5,7", "I L2 [A],5,20"]),
        ("Parameter,Value", ["U L1 H5 [V],6", "U L2 H5 [V],7", "I L2 H5 [A],20", "Frequency,50"]),
        ("CH,Kind,H5", ["U1,Max,9", "U1,Avg,6", "U2,Avg,7", "U2,Min,1", "I2,Avg,20"]),
    ],
)
def test_a_row_may_name_its_channel(tmp_path, header, rows):
    found, _ = read(tmp_path, table(header, *rows), meter="m")
    assert len(times(found)) == len(STAMPS)
    assert found[T0, "m", 1, 5] == {"v_rms": 6}
    assert found[T0, "m", 2, 5] == {"v_rms": 7, "i_rms": 20}


def test_channels_may_follow_one_another_and_a_damaged_row_costs_only_itself(tmp_path, monkeypatch):
    rows = ["U L1,230,6", "U L2,231,7", "U L3,229,8"]
    whole, notes = read(tmp_path, table("CH,H1,H5", *rows))
    assert "Blank values" not in notes
    header, *lines = table("CH,H1,H5", *rows).splitlines()
    assert read(tmp_path, "\n".join([header, *sorted(lines, key=lambda line: line[20:])]))[0] == whole
    monkeypatch.setattr(channels, "MOST_BLOCK_CELLS", 24)
    lines[6] = lines[6].replace("230", "oops")
    found, notes = read(tmp_path, "\n".join([header, *lines]))
    assert "left out: 1. The first is line 8" in notes
    assert found == {key: value for key, value in whole.items() if (key[0][14:16], key[2]) != ("20", 1)}


@pytest.mark.parametrize(
    "names",
    [
        ("L1-N(V) trend", "L2-N(V) trend", "L2(A) trend"),
        ("site_U1", "site_U2", "site_I2"),
        ("Va 2026-03-02", "Vb 2026-03-02", "Ib 2026-03-02"),
        ("voltage phase A", "voltage phase B", "current phase B"),
        ("Spannung_L1", "Spannung_L2", "Strom_L2"),
    ],
)
def test_a_files_name_may_give_its_channel(tmp_path, names):
    files = {
        f"{name}.csv": table("H1,H5", row)
        for name, row in zip(names, ("230,6", "231,7", "90,20"), strict=True)
    }
    found, notes = read_folder(tmp_path, files)
    assert (found["m", 1, 5, "V"], found["m", 2, 5, "V"], found["m", 2, 5, "A"]) == (6, 7, 20)
    assert "taken as L2 current, by the name of the file" in notes


@pytest.mark.parametrize(
    ("name", "text", "phase"),
    [
        ("L3.csv", table("U L2 H5 [V]", "6"), 2),
        ("L3.csv", "Channel,L2-N\n" + table("U H5 [V],U H7 [V]", "6,1"), 2),
        ("week 2 bus B.csv", table("U H5 [V]", "6"), 1),
        ("report V2.csv", table("U H5 [V],I H5 [A]", "6,1"), 1),
    ],
)
def test_a_files_name_is_the_weakest_evidence(tmp_path, name, text, phase):
    assert read_folder(tmp_path, {name: text})[0]["m", phase, 5, "V"] == 6


def test_files_that_cannot_be_told_apart_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'1\.csv and .*0\.csv both seem to hold meter "meter", L1'):
        read(tmp_path, table("U H5 [V]", "6"), table("U H5 [V]", "7"))


def test_rms_values_of_another_file_or_sheet_turn_percent_into_amperes(tmp_path):
    harmonics = table("U L1 H5 [V],I L1 H5 [%]", "6,75")
    rms = table("I L1 [A]", "125", stamps=[*STAMPS, "2026-03-02 06:40:00"])
    sheets = {
        name: [row.split(",") for row in text.split("\n")] for name, text in (("a1", rms), ("Two", harmonics))
    }
    for texts in (
        (rms, harmonics),
        (harmonics, rms),
        (workbook(tmp_path, {"One": sheets["a1"], "Two": sheets["Two"]}),),
    ):
        rows, _ = read(tmp_path, *texts, meter="m")
        assert rows[T0, "m", 1, 5]["i_rms"] == 75
        assert len(times(rows)) == len(STAMPS)
    each_minute = table("I L1 [A]", "125", stamps=[f"2026-03-02 06:0{n}:00" for n in range(9)])
    rows, notes = read(tmp_path, harmonics, each_minute, meter="m")
    assert rows[T0, "m", 1, 5] == {"v_rms": 6}
    assert "not for the meter and periods of the harmonics, so it is left out" in notes


@pytest.mark.parametrize(
    "other", ["", "Notes on the visit\n", table("Pst L1", "0.4"), table("U L1 [V]", "230")]
)
def test_a_file_with_nothing_to_add_does_not_stop_the_others(tmp_path, other):
    rows, notes = read(tmp_path, other, table("U L1 H5 [V]", "6"), meter="m")
    assert rows[T0, "m", 1, 5] == {"v_rms": 6}
    assert any("0.csv" in note and note.endswith("so it is left out.") for note in notes.splitlines())
    with pytest.raises(InputError, match=r"0\.csv"):
        read(tmp_path, other)


@pytest.mark.parametrize("other", [table("U L1 H7 [V]", "6", stamps=["soon", "later"]), b"\0\1\2\3\4" * 9])
def test_a_file_that_may_hold_harmonics_does(tmp_path, other):
    with pytest.raises(InputError, match=r"0\.csv"):
        read(tmp_path, other, table("U L1 H5 [V]", "6"))


def test_a_folder_stands_for_its_recordings(tmp_path):
    other = table("U L1 H5 [V]", "99")
    files = {
        "a/march.csv": table("U L1 H5 [V]", "6"),
        "b/march.csv": table("U L1 H5 [V]", "7"),
        "a/._march.csv": other,
        "out/report.html": "",
        "out/indices.csv": other,
        "site.toml": "",
        "logger.bin": b"\0\1\2\3\4" * 9,
        "frames.csv": f"time,meter,phase,order,v_rms,i_rms,flag\n{T0},a,L1,5,99,,\n",
    }
    found, notes = read_folder(tmp_path, files, site("a", "b"))
    assert found == {("a", 1, 5, "V"): 6, ("b", 1, 5, "V"): 7}
    assert all(name in notes for name in files)


def test_a_folder_of_converted_files_is_read_and_an_empty_one_refused(tmp_path):
    with pytest.raises(InputError, match="holds no recording"):
        read_folder(tmp_path, {".hidden": ""})
    files = {
        "frames.csv": f"time,meter,phase,order,v_rms,i_rms,flag\n{T0},m,L1,5,6,,\n",
        "notes.txt": "Bay 4",
    }
    assert read_folder(tmp_path, files)[0] == {("m", 1, 5, "V"): 6}


def test_a_map_describes_a_table_with_no_header(tmp_path):
    text = table("", "6.5,20.5").partition("\n")[2]
    with pytest.raises(InputError, match=r'3 columns and no header .* name = "#2"'):
        read(tmp_path, text)
    entry = '[[column]]\nname = "#{}"\nquantity = "{}"\norder = 5\nphase = "L2"\nunit = "{}"\n'
    rows, _ = read(
        tmp_path, text, meter="m", map=entry.format(2, "voltage", "V") + entry.format(3, "current", "A")
    )
    assert len(rows) == len(STAMPS)
    assert rows[T0, "m", 2, 5] == {"v_rms": 6.5, "i_rms": 20.5}


def test_a_map_describes_channels_in_rows(tmp_path):
    entries = (
        '[[column]]\nname = "Left"\nquantity = "current"\nphase = "L3"\n[[column]]\nname = "#3"\norder = 7\n'
    )
    rows, _ = read(tmp_path, table("CH,x", "Left,4", "Right,5"), meter="m", map=entries)
    assert rows[T0, "m", 3, 7] == {"i_rms": 4}


def test_xls_is_read(tmp_path):
    book = Path(__file__).with_name("three-readings.xls").read_bytes()
    rows, _ = read(tmp_path, book, meter="m")
    assert [rows[time, "m", 1, 5]["v_rms"] for time in times(rows)] == [6.5, 7.5, 8.5]
    assert times(rows)[0] == T0
    for size in (700, 1024, 2048):
        with pytest.raises(InputError, match="not a whole XLS workbook"):
            read(tmp_path, book[:size])
    with pytest.raises(InputError, match="is HTML or XML"):
        read(tmp_path, "<html><table><tr><td>1</td></tr></table>")


@pytest.mark.parametrize(
    ("word", "encoding"), [("Напряжение", "cp1251"), ("电压", "gbk"), ("Napětí", "cp1250")]
)
def test_garbled_names_bring_the_encoding_to_give(tmp_path, word, encoding):
    text = table(f"{word} L1 H5", "6").encode(encoding)
    with pytest.raises(InputError, match=f"Give --encoding {encoding}"):
        read(tmp_path, text)
    assert read(tmp_path, text, meter="m", encoding=encoding)[0][T0, "m", 1, 5] == {"v_rms": 6}


def test_a_file_whose_numbers_read_both_ways_takes_the_mark_of_its_fellow(tmp_path):
    harmonics, rms = (
        f"Date;Time;{name}\n2026-03-02;06:00;{value}\n"
        for name, value in (("I L1 H5 [%]", "75,0"), ("I L1 [A]", "125,000"))
    )
    rows, notes = read(tmp_path, rms, harmonics, meter="m")
    assert rows[T0, "m", 1, 5] == {"i_rms": 75}
    assert '"," is taken for its decimal mark' in notes


def test_meters_that_are_spelt_almost_alike_are_pointed_out(tmp_path):
    _, notes = read(tmp_path, table("Meter,U L1 H5 [V]", "Pump,6", "PUMP.,6", "Pump 2,6"))
    assert notes.count("are taken for two meters") == 1

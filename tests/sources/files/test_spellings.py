import pytest

from harmd.config import load_settings
from harmd.core.errors import InputError
from tests.sources.files.tables import read, site, times

FRAMES = [
    ["time", "meter", "phase", "order", "v_rms", "i_rms", "p_w", "q_var"],
    ["2026-03-17T06:00:00.200Z", "Süd", "L1", "1", "6350.25", "0.5", "-1204.5", "3"],
    ["2026-03-17T06:00:00.400Z", "Süd", "L2", "5", "61.204", "7.25", "1.5", "-2"],
]
EXPORT = [
    ["Time", "Meter", "V1 H1 [V]", "V1 H5 [%]", "P H5 L1 [W]"],
    ["2026-03-17T06:00:00.200Z", "Süd", "6350.25", "1.5", "-1204.5"],
    ["2026-03-17T06:00:00.400Z", "Süd", "6351.25", "0.75", "2"],
]


def text(rows, delimiter=",", end="\n", cell="{}"):
    return "".join(delimiter.join(map(cell.format, row)) + end for row in rows)


SAVINGS = {
    **{
        name: lambda rows, name=name: text(rows).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": lambda rows: text(rows, ";").replace(".", ","),
    "quoted decimal commas": lambda rows: text(rows, cell='"{}"').replace(".", ","),
    "thousands": lambda rows: (
        text(rows, ";").replace(".", ",").replace("635", "6.35").replace("-12", "\u22121 2")
    ),
    "tabs": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "bars and padding": lambda rows: text(rows, "|", "\r", "  {} "),
    "capitals": lambda rows: text(rows).upper(),
    "title and blank rows": lambda rows: (
        "Site 4, week 12\nMade: 2026-04-01 10:00\n\n" + text(rows, end="\n,,\n\n")
    ),
    "declared delimiter": lambda rows: "sep=;\n" + text(rows, ";", ";\n"),
    "joined files": lambda rows: text([*rows[:2], rows[0], rows[2]]),
}


@pytest.mark.parametrize("rows", [FRAMES, EXPORT], ids=["frames", "export"])
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_saved_again_reads_the_same(tmp_path, rows, saving):
    expected, _ = read(tmp_path, text(rows), settings=site("Süd"))
    got, notes = read(tmp_path, SAVINGS[saving](rows), settings=site("Süd"))
    assert got == expected and next(iter(got.values()))["v_rms"] == 6350.25
    assert "Malformed" not in notes


def stamped(tmp_path, *stamps, header="Time", **options):
    lines = [f"{header};V1 H5 [V]", *(f"{stamp};0,5" for stamp in stamps)]
    return times(read(tmp_path, "\n".join(lines), **options)[0])


@pytest.mark.parametrize(
    "stamp",
    [
        "17/03/2026 18:30", "3/17/2026 6:30:00 PM", "17.03.2026 18:30:00,000", "2026/03/17 18:30:00",
        "17-Mar-26 18:30", "March 17, 2026 6:30 pm", "17 mars 2026 18h30",
        "20260317T183000Z", "20260317183000",
        "2026-03-17T14:30:00.000-04:00", "2026-03-18 00:00:00 +0530", "2026-03-17 19:30:00 CET",
        "18:30:00 17.03.2026", "17.03.2026 18.30.00", "1773772200", "1773772200000", "46098,7708333333",
    ],
)  # fmt: skip
def test_spellings_of_one_time(tmp_path, stamp):
    assert stamped(tmp_path, stamp) == ["2026-03-17T18:30:00Z"]


@pytest.mark.parametrize("date", ["17/03/2026", "46098", "2026-03-17 00:00:00"])
def test_date_and_time_in_two_columns(tmp_path, date):
    got = stamped(tmp_path, f"{date};18:30:00", f"{date};24:00:00", header="Date;Time")
    assert got == ["2026-03-17T18:30:00Z", "2026-03-18T00:00:00Z"]


def test_day_and_month_are_settled_by_the_data_or_by_the_user(tmp_path):
    assert stamped(tmp_path, "02/03/2026 12:00", "02/13/2026 12:00")[0] == "2026-02-03T12:00:00Z"
    assert stamped(tmp_path, "02/03/2026 23:50", "03/03/2026 00:00")[0] == "2026-03-02T23:50:00Z"
    assert stamped(tmp_path, "02/03/2026 12:00", date_order="mdy") == ["2026-02-03T12:00:00Z"]
    with pytest.raises(InputError, match=r'"02/03/2026 12:00".*--date-order'):
        stamped(tmp_path, "02/03/2026 12:00")


def test_daylight_saving(tmp_path):
    paris = site("a", time_zone="Europe/Paris")
    autumn = [f"2026-10-25 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    utc = [time[11:16] for time in stamped(tmp_path, *autumn, settings=paris)]
    assert utc == ["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]
    with pytest.raises(InputError, match=r"line 3: .* comes twice in Europe/Paris.*--time-zone"):
        stamped(tmp_path, *autumn[:3], settings=paris)
    with pytest.raises(InputError, match=r"line 2: .* is skipped .*--time-zone"):
        stamped(tmp_path, "2026-03-29 02:30", settings=paris)
    assert stamped(tmp_path, autumn[2], settings=paris, time_zone="UTC+1") == ["2026-10-25T01:30:00Z"]


def test_a_mark_that_may_separate_thousands_is_asked_about(tmp_path):
    table = "Time;V1 H1 [V]\n2026-03-17 06:00;6,350"
    with pytest.raises(InputError, match=r'line 2: "6,350".*--decimal'):
        read(tmp_path, table)
    assert list(read(tmp_path, table, decimal="point")[0].values()) == [{"v_rms": 6350}]
    assert list(read(tmp_path, table, decimal="comma")[0].values()) == [{"v_rms": 6.35}]


def test_a_code_page_is_named_or_said(tmp_path):
    saved = text(FRAMES).replace("Süd", "Цех").encode("cp1251")
    assert "give --encoding" in read(tmp_path, saved)[1]
    assert {meter for _, meter, *_ in read(tmp_path, saved, encoding="cp1251")[0]} == {"Цех"}


def test_a_stray_byte_spoils_no_other_letter(tmp_path):
    saved = text(FRAMES).replace("Süd", "Süd-Öl").encode().replace("ü".encode(), b"\xfc", 1)
    assert {meter for _, meter, *_ in read(tmp_path, saved)[0]} == {"Süd-Öl"}


SITE = """[[bus]]
name = "Süd"
nominal_kv = 11.0
wiring = "3-wire"
[[bus.party]]
name = "A"
role = "utility"
meter = "M"
"""


def load(tmp_path, raw):
    (tmp_path / "site.toml").write_bytes(raw)
    return load_settings(tmp_path / "site.toml")


@pytest.mark.parametrize(
    "saved",
    [
        *(SITE.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        SITE.replace("\n", "\r").encode(),
        SITE.replace("utility", " Utility")
        .replace("wire", "WIRE")
        .replace("bus", "Bus")
        .replace("kv", "kV")
        .encode(),
    ],
    ids=range(6),
)
def test_settings_saved_again_are_the_same(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, SITE.encode())


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (SITE.replace("11.0", "11,0").encode(), "line 3.*decimal point"),
        (SITE.replace("Süd", "Цех").encode("cp1251"), "line 2.*as UTF-8"),
    ],
    ids=["comma", "code page"],
)
def test_settings_that_cannot_be_read_say_why(tmp_path, saved, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, saved)

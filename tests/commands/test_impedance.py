import shutil

import numpy as np
import pytest

from tests.waveform.impedance.circuits import record, write_csv
from tests.waveform.impedance.commands import SITE, harmd, ohms, rows
from tests.waveform.impedance.sites import HZ, RATE_HZ, table_3_1, table_4_1

pytestmark = pytest.mark.slow


def recorded(path, v, i, rate_hz=RATE_HZ):
    return write_csv(path, *record(v, i, HZ, rate_hz), rate_hz)


def test_tables_and_a_page_without_a_site(tmp_path):
    file = recorded(tmp_path / "=1+<b>.csv", *table_3_1())
    copy = shutil.copy(file, tmp_path / "copy.csv")
    done = harmd("impedance", file, copy, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    for sentence in (
        "split-phase, 60 Hz",
        "measure the supply: 1;",
        "span 1 of the 2",
        "No coherence",
        "once",
    ):
        assert sentence in done.stdout

    (own,) = rows(tmp_path / "out/impedance.csv", component="self", order="5")
    assert ohms(own) == pytest.approx(0.027 + 0.165j, rel=0.02)
    (between,) = rows(tmp_path / "out/impedance_spectrum.csv", component="alpha", frequency_hz="510")
    assert ohms(between) == pytest.approx(0.027 + 0.055j * 510 / HZ, rel=0.02)
    assert between["coherence"] == ""
    (even,) = rows(tmp_path / "out/impedance.csv", component="alpha", order="2")
    assert (even["r_ohm"], even["status"], even["reason"]) == (
        "",
        "unknown",
        "the current changed too little",
    )
    (share,) = rows(tmp_path / "out/shares.csv", state="before", component="alpha", order="3")
    assert (share["status"], share["file"]) == ("assumed", "'=1+<b>.csv")
    assert abs(float(share["supply_share_pct"]) - 100) < float(share["share_err_pct"]) < 25

    page = (tmp_path / "out/impedance.html").read_text()
    assert "Supply, mutual" in page
    assert "=1+&lt;b&gt;.csv" in page
    assert "1+<b>" not in page
    assert "http" not in page.replace("http-equiv", "")


def test_both_sides_from_records_of_different_rates(tmp_path):
    v, supplied, load = table_4_1()
    files = (
        recorded(tmp_path / "a.csv", v, supplied),
        recorded(tmp_path / "b.csv", v, load, 6100),
    )
    (tmp_path / "site.toml").write_text(SITE)
    done = harmd("impedance", *files, "--config", tmp_path / "site.toml", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert [row["measures"] for row in rows(tmp_path / "switchings.csv", meter="service")] == [
        "supply",
        "load",
    ]
    fundamental = {row["component"]: row for row in rows(tmp_path / "impedance.csv", order="1")}
    assert ohms(fundamental["alpha"]) == pytest.approx(0.062 + 0.03j, rel=0.02)
    assert ohms(fundamental["L2"]) == pytest.approx(0.7439 + 0.8158j, rel=0.02)
    assert max(int(row["order"]) for row in rows(tmp_path / "impedance.csv")) == 45


def test_a_record_without_a_current_is_refused(tmp_path):
    v, _ = record(*table_3_1(), HZ, RATE_HZ)
    table = np.column_stack([np.arange(v.shape[1]) / RATE_HZ, v[0]])
    np.savetxt(tmp_path / "v.csv", table, delimiter=",", header="time_s,v_l1", comments="")
    done = harmd("impedance", tmp_path / "v.csv", "--out", tmp_path / "out")
    assert done.returncode == 2
    assert "v.csv: has no current of L1" in done.stderr


def test_a_folder_stands_for_its_waveforms_and_the_results_in_it_are_skipped(tmp_path):
    recorded(tmp_path / "switching.csv", *table_3_1())
    (tmp_path / "notes.txt").write_text("Bay 4")
    for command in ("impedance", "replay", "impedance"):
        done = harmd(command, tmp_path, "--out", tmp_path / command)
        assert done.returncode == 0, done.stderr
    assert "measure the supply: 1;" in done.stdout
    assert 'Skipped "notes.txt" (no waveforms)' in done.stdout

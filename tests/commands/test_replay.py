import csv
import random
import subprocess
import sys

import pytest

from harmd.clock import iso
from harmd.simulator.simulation import START, Simulation

TABLES = ("contributions", "thevenin", "pairs", "alerts", "windows")


def replay(file, config, out):
    command = [sys.executable, "-m", "harmd", "replay", file, "--config", config, "--out", out]
    return subprocess.run(command, capture_output=True, text=True)


def rows(folder, table, until="9"):
    with (folder / f"{table}.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["time"] <= until]


def replay_changed(recorded, folder, change):
    header, *lines = (recorded / "frames.csv").read_text().splitlines()
    (folder / "frames.csv").write_text("\n".join([header, *change(lines)]))
    done = replay(folder / "frames.csv", recorded / "site.toml", folder)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def whole(recorded, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    done = replay(recorded / "frames.csv", recorded / "site.toml", out)
    assert (done.returncode, done.stderr) == (0, "")
    return out, done.stdout


@pytest.mark.slow
def test_it_says_who_causes_what(whole):
    out, printed = whole
    others = ["compliance", "directions", "indices", "harmd", "report"]
    assert sorted(path.stem for path in out.iterdir()) == sorted([*TABLES, *others])
    assert [row["time"] for row in rows(out, "windows")] == [iso(START + 600 * n) for n in range(1, 6)]
    last = (iso(START + 3000), "stadium", "all", "thd")
    [row] = [r for r in rows(out, "contributions") if (r["time"], r["party"], r["phase"], r["order"]) == last]
    assert float(row["share_pct"]) == pytest.approx(
        Simulation().truth(START + 3000).share_pct("stadium"), abs=10
    )
    assert "THD" in printed and "stadium" in printed


@pytest.mark.slow
def test_the_first_half_gives_the_same_windows_as_the_whole(recorded, whole, tmp_path):
    replay_changed(recorded, tmp_path, lambda lines: lines[: len(lines) // 2])
    until = iso(START + 1200)
    assert any(row["share_pct"] for row in rows(tmp_path, "contributions", until))
    for table in TABLES:
        assert rows(tmp_path, table, until) == rows(whole[0], table, until)


@pytest.mark.slow
def test_shuffled_rows_and_a_malformed_one_change_no_result(recorded, whole, tmp_path):
    done = replay_changed(
        recorded, tmp_path, lambda lines: ["x", *random.Random(1).sample(lines, len(lines))]
    )
    assert "malformed row" in done.stderr and "line=2" in done.stderr
    assert "left out: 1." in done.stdout
    for table in TABLES:
        assert rows(tmp_path, table) == rows(whole[0], table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "config", "message"),
    [
        ("absent.csv", "site.toml", "absent.csv: cannot be read: No such file"),
        ("empty", "site.toml", "empty: the folder holds no recording"),
        ("site.toml", "site.toml", "site.toml, line 2: no column is understood"),
        ("frames.csv", "frames.csv", "frames.csv: "),
    ],
)
def test_bad_input_is_status_2_without_a_traceback(recorded, tmp_path, file, config, message):
    (recorded / "empty").mkdir(exist_ok=True)
    done = replay(recorded / file, recorded / config, tmp_path)
    assert done.returncode == 2
    assert message in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())

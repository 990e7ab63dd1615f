import subprocess
import sys

import pytest

from harmd.commands.convert import convert_files
from harmd.commands.replay.files import replay_files
from harmd.config import load_settings
from harmd.sources.files import ReadOptions

EXPORT = "Date;Time;U L1 H1 [kV];U L1 H5 [%]\n02/03/2026;07:00:00,25;6,35;1,1\n"


def convert(folder, *flags):
    command = [sys.executable, "-m", "harmd", "convert", "export.csv", "--out", "frames.csv", *flags]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder)


@pytest.mark.slow
def test_it_needs_no_site_and_replaces_its_file_only_when_all_went_well(tmp_path):
    (tmp_path / "export.csv").write_text(EXPORT)
    (tmp_path / "frames.csv").write_text("earlier")
    refused = convert(tmp_path)
    assert refused.returncode == 2 and "--date-order" in refused.stderr
    assert (tmp_path / "frames.csv").read_text() == "earlier"

    done = convert(tmp_path, "--date-order", "DMY", "--time-zone", "Europe/Paris", "--meter", "=a,b")
    assert 'voltage (kV), L1, order 1: "U L1 H1 [kV]"' in done.stdout
    written = (tmp_path / "frames.csv").read_text()
    assert written.splitlines() == [
        "time,meter,phase,order,v_rms,i_rms,flag",
        '2026-03-02T06:00:00.250Z,"\'=a,b",L1,1,6350,,',
        '2026-03-02T06:00:00.250Z,"\'=a,b",L1,5,69.85,,',
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["export.csv", "frames.csv"]
    convert_files([tmp_path / "frames.csv"], None, tmp_path / "again.csv", ReadOptions())
    assert (tmp_path / "again.csv").read_text() == written


@pytest.mark.slow
def test_its_output_replays_as_the_original_does(recorded, tmp_path):
    settings = load_settings(recorded / "site.toml")
    lines = (recorded / "frames.csv").read_text().splitlines()
    (tmp_path / "in.csv").write_text("\n".join(lines[: len(lines) // 3]).replace(",", ";").replace(".", ","))
    convert_files([tmp_path / "in.csv"], None, tmp_path / "out.csv", ReadOptions())
    for name in ("in", "out"):
        replay_files([tmp_path / f"{name}.csv"], settings, tmp_path / name)
    for table in ("contributions.csv", "thevenin.csv", "pairs.csv"):
        assert (tmp_path / "in" / table).read_text().count("\n") > 1
        assert (tmp_path / "in" / table).read_bytes() == (tmp_path / "out" / table).read_bytes()

import csv
import subprocess
from datetime import datetime

import pytest

from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.substation import STADIUM
from tests.daemon.harness import HARMD, LAST_WINDOW, LENGTH_S, SIMULATION, WINDOWS, Site, shares


@pytest.fixture
def site(tmp_path, mosquitto):
    site = Site(tmp_path, mosquitto)
    yield site
    for process in site.processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The shares that `harmd replay` gives for the whole windows."""
    folder = tmp_path_factory.mktemp("replay")
    write_frames(folder / "frames.csv", SIMULATION.frames(LENGTH_S))
    (folder / "site.toml").write_text(site_toml(STADIUM))
    subprocess.run(
        [*HARMD, "replay", "frames.csv", "--config", "site.toml", "--out", "out"], cwd=folder, check=True
    )
    with (folder / "out" / "contributions.csv").open(encoding="utf-8-sig") as file:
        rows = [
            row | {"time": datetime.fromisoformat(row["time"]).timestamp()} for row in csv.DictReader(file)
        ]
    found = shares(row for row in rows if row["time"] <= LAST_WINDOW)
    assert len({time for time, *_ in found}) == WINDOWS
    return found

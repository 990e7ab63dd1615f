import pytest

from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """A folder with site.toml, and fifty minutes of the simulated substation in frames.csv."""
    folder, simulation = tmp_path_factory.mktemp("recorded"), Simulation()
    (folder / "site.toml").write_text(site_toml(simulation.substation))
    write_frames(folder / "frames.csv", simulation.frames(3000))
    return folder

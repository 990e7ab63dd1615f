import pytest

from harmd.commands.simulate import record
from harmd.config import load_settings
from harmd.config.simulator import ServingOptions
from harmd.core.errors import InputError
from harmd.simulator.substation import STADIUM


def test_the_readings_and_their_bus_are_written(tmp_path):
    options = ServingOptions(duration=30, start="2026-03-02T06:00:00Z", write_config=tmp_path / "site.toml")
    record(options, tmp_path / "frames.csv")
    record(options, tmp_path / "frames.csv")  # the same again does no harm
    _, *rows = (tmp_path / "frames.csv").read_text().splitlines()
    assert len(rows) == 10 * len(STADIUM.meters) * 3 * len(STADIUM.orders)
    assert rows[-1].startswith("2026-03-02T06:00:30Z,")
    assert load_settings(tmp_path / "site.toml").buses == (STADIUM.bus,)


def test_a_recording_is_never_replaced(tmp_path):
    (tmp_path / "frames.csv").write_text("a week of evidence")
    with pytest.raises(InputError, match="that name is taken"):
        record(ServingOptions(duration=30), tmp_path / "frames.csv")
    assert (tmp_path / "frames.csv").read_text() == "a week of evidence"


@pytest.mark.parametrize(
    ("options", "name", "cause"),
    [
        ({"duration": 1}, "frames.csv", "--duration 1: a file holds from 3 to 86400"),
        ({"duration": 1e6}, "frames.csv", "a file holds from"),
        ({"mqtt_port": 1883}, "frames.csv", "publishes nothing"),
        ({"duration": 30}, "absent/frames.csv", "cannot be written"),
    ],
)
def test_what_cannot_be_recorded_is_named(tmp_path, options, name, cause):
    with pytest.raises(InputError, match=cause):
        record(ServingOptions(**options), tmp_path / name)

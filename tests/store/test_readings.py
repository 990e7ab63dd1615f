"""The kept readings' files: what goes in comes out, in order, whatever happened to the disk."""

from dataclasses import replace

import numpy as np
import pytest

from harmd.core.errors import RunError
from harmd.core.frames import Frames
from harmd.store import readings
from harmd.store.readings import ReadingsFolder, kept_period, kept_readings

T0 = 1_700_000_000.0


def batch(meter, seconds):
    values = np.random.default_rng(list(seconds)).normal(size=(2, len(seconds), 3, 4, 2)).astype(np.float32)
    return Frames.from_phasors(
        meter, T0 + np.array(seconds), [1, 5, 7, 50], *values.view(np.complex64)[..., 0]
    )


def seconds_of(state_dir, meter="a", **period):
    batches = kept_readings(state_dir, "bus", **period)
    return [time - T0 for frames in batches if frames.meter == meter for time in frames.time]


def test_every_kind_of_reading_comes_back_as_it_was_given(tmp_path):
    phasors = replace(batch("a", [1, 2]), flags=np.array([0, 2]))
    phasors.voltage[0, 1, 2] = np.nan
    rms = np.abs(phasors.current.real[:, :1])
    given = [
        phasors,
        Frames.from_magnitudes("b", phasors.time, phasors.orders, rms, 2 * rms),
        Frames.from_magnitudes("c", phasors.time, phasors.orders, rms, rms, phasors.current[:, :1]),
    ]
    folder = ReadingsFolder(tmp_path, "../a bus")
    folder.append(given)
    folder.close()
    for before, after in zip(given, kept_readings(tmp_path, "../a bus"), strict=True):
        assert (after.meter, after.layout) == (before.meter, before.layout)
        for name in ("time", "flags", "voltage", "current", "power"):
            np.testing.assert_array_equal(getattr(after, name), getattr(before, name))
    assert [path.name for path in tmp_path.iterdir()] == ["readings"]
    assert kept_period(tmp_path, "___a_bus") is None


def test_readings_come_in_time_order_and_once_from_every_file_and_shard(tmp_path, monkeypatch):
    monkeypatch.setattr(readings, "BATCH_BYTES", 3000)
    folders = [ReadingsFolder(home, "bus", 5000) for home in (tmp_path, tmp_path / "shard-2")]
    for second in np.random.default_rng(1).permutation([*range(1, 61), 7, 8]):
        folders[second % 2].append([batch("a", [second]), batch("b", [second]), batch("c", [second + 3600])])
    assert len(folders[0].files()) > 2
    assert seconds_of(tmp_path) == seconds_of(tmp_path, "b") == list(range(1, 61))
    assert seconds_of(tmp_path, start=T0 + 10, end=T0 + 13) == [11, 12, 13]
    starts = [frames.time[0] for frames in kept_readings(tmp_path, "bus")]
    assert starts == sorted(starts) and len(starts) > 10
    assert kept_period(tmp_path, "bus") == (T0 + 1, T0 + 3660)


@pytest.mark.parametrize("into", [0, 6, 60])
def test_a_damaged_block_and_a_torn_tail_cost_only_themselves(tmp_path, into):
    folder = ReadingsFolder(tmp_path, "bus")
    places = [folder.append([batch("a", [second])])[0][0] for second in range(5)]
    folder.close()
    (path,) = folder.files().values()
    data = bytearray(path.read_bytes()[: places[4].offset + into])
    data[places[1].offset + into] ^= 0xFF
    path.write_bytes(data)
    assert seconds_of(tmp_path) == [0, 2, 3]
    assert kept_period(tmp_path, "bus") == (T0, T0 + 3)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(readings, "FORMAT", 2)
        folder = ReadingsFolder(tmp_path, "bus")
        folder.append([batch("a", [1])])
        folder.close()
    with pytest.raises(RunError, match="later release"):
        seconds_of(tmp_path)

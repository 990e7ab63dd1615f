"""Ratios, polarity and three-wire metering, live and in a replay."""

import csv
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
from pydantic import ValidationError

from harmd.commands.replay.files import replay_files
from harmd.config import load_settings
from harmd.config.meters import Hookup
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Frames
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.correction import correct
from harmd.sources.modbus.profile import load_profile
from tests.sources.support import Gateway, encode_registers, readings, running, until
from tests.sources.test_build import MODBUS, build


def three_wire_reading():
    """Unbalanced, with no zero sequence."""
    frames = readings()
    voltage, current = (x - x.mean(axis=1, keepdims=True) for x in (frames.voltage, frames.current))
    return replace(frames, voltage=voltage, current=current)


def between_lines(frames):
    """As a meter gives it: V12, V23 and V31, with angles against V12."""
    sides = frames.voltage - np.roll(frames.voltage, -1, axis=1)
    turn = np.exp(-1j * np.outer(np.angle(sides[:, 0, 0]), frames.orders))[:, None, :]
    return replace(frames, voltage=sides * turn, current=frames.current * turn)


def assert_same(found, true):
    np.testing.assert_allclose([found.voltage, found.current], [true.voltage, true.current], rtol=1e-4)


TRUE = three_wire_reading()


async def read_live(folder, wiring, profile, frames, keys):
    async with Gateway({1: encode_registers(profile, frames)}) as gateway:
        keys += f"\nport = {gateway.port}\norders = [5, 7]\ninterval_s = 0.01\ntimeout_s = 30"
        (source,) = build(folder, wiring, a=keys)
        async with running(source) as inlet:
            await until(lambda: inlet.batches)
    return inlet.batches[0]


@pytest.mark.parametrize("name", ["harmd-g4430", "umg-512"])
async def test_secondary_values_and_a_reversed_ct_are_corrected_live(tmp_path, name):
    secondary = replace(TRUE, voltage=TRUE.voltage / 100, current=TRUE.current / 80 * [[1], [-1], [1]])
    keys = (
        MODBUS.replace("harmd-g4430", name) + 'vt_ratio = "11000/110"\nct_ratio = 80\nreversed_cts = ["L2"]'
    )
    found = await read_live(tmp_path, "4-wire", load_profile(name), secondary, keys)
    power = found.voltage * found.current.conj() if found.power is None else found.power
    np.testing.assert_allclose(power, TRUE.voltage * TRUE.current.conj(), rtol=1e-4)
    np.testing.assert_allclose(
        np.abs([found.voltage, found.current]), np.abs([TRUE.voltage, TRUE.current]), 1e-4
    )


async def test_a_meters_ratio_replaces_its_profiles_and_is_applied_once(tmp_path):
    shipped = files("harmd.sources.modbus") / "profiles" / "harmd-g4430.toml"
    (tmp_path / "mine.toml").write_text("ct_ratio = 7\nvt_ratio = 100\n" + shipped.read_text())
    secondary = replace(TRUE, voltage=TRUE.voltage / 100, current=TRUE.current / 80)
    keys = MODBUS.replace("harmd-g4430", "mine.toml") + 'ct_ratio = "400:5"'
    assert_same(await read_live(tmp_path, "4-wire", load_profile("harmd-g4430"), secondary, keys), TRUE)


async def test_two_vts_and_two_cts_give_all_three_phases_live(tmp_path):
    metered = between_lines(TRUE)
    metered.voltage[:, 2], metered.current[:, 1] = np.nan, 0
    keys = MODBUS + 'line_to_line = true\nmissing_ct = "L2"'
    assert_same(await read_live(tmp_path, "3-wire", load_profile("harmd-g4430"), metered, keys), TRUE)


@pytest.mark.parametrize("name", ["sicam-q100", "umg-512"])
async def test_line_to_line_magnitudes_give_those_against_the_centre(tmp_path, name):
    keys = MODBUS.replace("harmd-g4430", name) + 'profile_options = ["three-wire"]'
    found = await read_live(tmp_path, "3-wire", load_profile(name, ["three-wire"]), between_lines(TRUE), keys)
    assert found.detail is Detail.MAGNITUDES
    np.testing.assert_allclose(found.voltage, abs(TRUE.voltage), rtol=1e-4)


def test_a_missing_ct_without_angles_is_a_gap():
    magnitudes = replace(TRUE, current=abs(TRUE.current) + 0j, detail=Detail.MAGNITUDES)
    current = correct(magnitudes, Hookup(missing_ct="L2")).current
    assert np.isnan(current[0]).all(axis=1).tolist() == [False, True, False]


def test_line_to_line_is_refused_on_a_four_wire_bus(tmp_path):
    with pytest.raises(InputError, match='wiring = "3-wire"'):
        build(tmp_path, a=MODBUS + "line_to_line = true")


@pytest.mark.parametrize("ratio", ["400/0", "many", 0, -80])
def test_a_ratio_that_is_none_is_refused(ratio):
    with pytest.raises(ValidationError):
        Hookup(ct_ratio=ratio)


def replayed_shares(folder, site, batches, meters=()):
    folder.mkdir()
    (folder / "site.toml").write_text(site_toml(site, meters))
    write_frames(folder / "frames.csv", batches)
    replay_files([folder / "frames.csv"], load_settings(folder / "site.toml"), folder / "out")
    with (folder / "out" / "contributions.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["share_pct"]]
    return {
        tuple(row[key] for key in ("time", "party", "phase", "order")): float(row["share_pct"])
        for row in rows
    }


@pytest.mark.slow
def test_a_recording_of_secondary_line_to_line_values_gives_the_same_shares(tmp_path):
    site = replace(STADIUM, wiring="3-wire", orders=(1, 5, 7))
    true = Simulation(site).frames(1800)
    metered = [replace(f, voltage=f.voltage / 100, current=-f.current / 80) for f in map(between_lines, true)]
    hookup = {"line_to_line": True, "vt_ratio": 100, "ct_ratio": "400/5", "reversed_cts": ["L1", "L2", "L3"]}
    expected = replayed_shares(tmp_path / "true", site, true)
    found = replayed_shares(tmp_path / "metered", site, metered, [{"name": f.meter} | hookup for f in true])
    assert expected
    assert found == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("settings", "stamps", "true"),
    [
        ({"clock_offset_s": 90}, ["03-02T12:01:30"], ["03-02T12:00:00"]),
        (
            {"time_zone": "Europe/Berlin"},
            ["03-29T01:59:59", "03-29T03:00:00", "10-25T02:30:00", "10-25T03:00:00"],
            ["03-29T00:59:59", "03-29T01:00:00", "10-25T00:30:00", "10-25T02:00:00"],
        ),
        ({"time_zone": "America/St_Johns", "clock_offset_s": -60}, ["01-05T08:29:00"], ["01-05T12:00:00"]),
    ],
)
def test_a_meters_zone_and_offset_turn_its_stamps_into_utc(settings, stamps, true):
    def seconds(times):
        return np.array([f"2026-{time}" for time in times], "datetime64[s]").astype(float)

    values = np.ones((len(stamps), 3, 1))
    frames = Frames.from_phasors("m", seconds(stamps), [1], values, values)
    assert correct(frames, Hookup(**settings)).time.tolist() == seconds(true).tolist()

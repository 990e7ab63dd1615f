"""Each shipped profile, as another program and as harmd read it from the simulator."""

import asyncio
import re
import shutil
from importlib.resources import files

import numpy as np
import pytest

from harmd.commands.simulate import serve
from harmd.config import load_settings
from harmd.config.simulator import ServingOptions
from harmd.core.errors import InputError
from harmd.core.frames import Detail
from harmd.simulator.serving import serve_meters
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.build import build_sources
from harmd.sources.modbus.profile import load_profile, shipped_profiles
from tests.commands.check.checking import served
from tests.servers import HOST, free_port
from tests.sources.support import running, until

READING = Simulation().frames(3)[1]
V, I = READING.voltage[0, 0, 2], READING.current[0, 0, 2]  # noqa: E741 (the 5th order on L1)
# By wire address, from the makers' register lists.
FIFTH = {
    "harmd-g4430": {104: abs(V), 106: np.angle(V, deg=True), 116: abs(I), 118: np.angle(I, deg=True)},
    "sicam-q100": {1008: abs(V), 4008: np.angle(V, deg=True), 1386: abs(I), 4386: np.angle(I, deg=True)},
    "pm8000": {22901: abs(V), 22903: np.angle(V, deg=True), 24453: abs(I), 24455: np.angle(I, deg=True)},
    "umg-512": {399: abs(V), 903: abs(I), 1407: (V * I.conj()).real, 1911: (V * I.conj()).imag},
}


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is missing: install the package mbpoll")
@pytest.mark.parametrize("name", FIFTH)
async def test_mbpoll_finds_the_values_where_the_maker_lists_them(name):
    port = free_port()
    async with serve_meters(STADIUM, HOST, port, load_profile(name)) as show:
        show(READING)
        for address, expected in FIFTH[name].items():
            options = f"-1 -0 -B -t 4:float -o 10 -a 2 -r {address} -p {port} {HOST}".split()
            mbpoll = await asyncio.create_subprocess_exec("mbpoll", *options, stdout=asyncio.subprocess.PIPE)
            output, _ = await mbpoll.communicate()
            assert float(re.search(rb"\]:\s+(\S+)", output)[1]) == pytest.approx(expected, rel=1e-4)


def assert_panel_meter(got):
    """It may stop short of the simulator's orders, and rounds to 0.01 % of the fundamental."""
    _, ours, theirs = np.intersect1d(got.orders, READING.orders, return_indices=True)
    assert len(ours) >= 8
    for found, true in ((got.voltage, READING.voltage), (got.current, READING.current)):
        np.testing.assert_allclose(found[..., ours], abs(true[..., theirs]), atol=1e-4 * abs(true).max())
    np.testing.assert_allclose(
        got.power[..., 0], (READING.voltage * READING.current.conj())[..., 0], rtol=0.01
    )


async def assert_read_back(config):
    (source,) = build_sources(load_settings(config), passing=True)
    async with running(source) as inlet:
        await until(lambda: inlet.times("stadium-feeder"))
    got = next(frames for frames in inlet.batches if frames.meter == "stadium-feeder")
    if got.detail is Detail.MAGNITUDES:
        assert_panel_meter(got)
        return
    power = got.voltage * got.current.conj() if got.power is None else got.power
    np.testing.assert_allclose(abs(got.voltage), abs(READING.voltage), rtol=1e-4)
    np.testing.assert_allclose(power, READING.voltage * READING.current.conj(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_profiles())
async def test_the_written_configuration_reads_the_served_profile(tmp_path, monkeypatch, name):
    monkeypatch.setattr("harmd.commands.simulate.Playback.play", first_reading_only)
    async with served(tmp_path, STADIUM, profile=name) as config:
        await assert_read_back(config)


async def first_reading_only(playback, _):
    yield playback.simulation.frames(3)
    await asyncio.Event().wait()


async def test_a_users_profile_is_found_from_wherever_the_configuration_is(tmp_path, monkeypatch):
    monkeypatch.setattr("harmd.commands.simulate.Playback.play", first_reading_only)
    monkeypatch.chdir(tmp_path)
    shipped = (files("harmd.sources.modbus") / "profiles" / "pm8000.toml").read_text()
    (tmp_path / "mine.toml").write_text(shipped.replace('"high-first"', '"low-first"'))
    (tmp_path / "etc").mkdir()
    async with served(tmp_path / "etc", STADIUM, profile="mine.toml") as config:
        await assert_read_back(config)


async def test_an_unknown_profile_is_refused():
    with pytest.raises(InputError, match='Did you mean "pm8000"'):
        await serve(ServingOptions(port=free_port(), profile="pm800"))

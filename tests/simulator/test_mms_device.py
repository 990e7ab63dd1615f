"""The simulator as an IEC 61850 device."""

import asyncio
import socket

import numpy as np
import pytest
from open61850 import data, mms

from harmd.commands.simulate import serve
from harmd.config import load_settings
from harmd.config.simulator import ServingOptions
from harmd.core.errors import RunError
from harmd.core.frames import Detail, Frames
from harmd.simulator.mms_device import serve_nodes
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import DEFAULT_SITE
from harmd.sources.build import build_sources
from tests.servers import HOST, free_port
from tests.sources.support import running, until


@pytest.mark.slow
async def test_the_written_settings_read_back_the_simulated_phasors(tmp_path):
    path, names = tmp_path / "site.toml", [meter.name for meter in DEFAULT_SITE.meters]
    options = ServingOptions.checked(
        port=free_port(), mms_port=free_port(), speed=10, start=START, write_config=path
    )
    serving = asyncio.create_task(serve(options))
    try:
        await until(path.exists)
        (source,) = build_sources(load_settings(path))
        async with running(source) as inlet:
            await until(lambda: all(len(inlet.times(name)) >= 2 for name in names))
    finally:
        serving.cancel()
        await asyncio.gather(serving, return_exceptions=True)
    assert source.name == f"iec61850 {HOST}:{options.mms_port}"
    span_s = max(frames.time[0] for frames in inlet.batches) - START + DEFAULT_SITE.period_s
    played = list(Simulation(DEFAULT_SITE, options.seed, START).frames(span_s))
    for frames in (frames for frames in inlet.batches if not frames.flags):
        truth = Frames.join([each for each in played if each.meter == frames.meter])
        truth = truth[np.abs(truth.time - frames.time) < 1e-3]
        assert frames.detail is Detail.PHASORS
        turn = np.exp(-1j * np.angle(truth.voltage[0, 0, 0]) * truth.orders)
        np.testing.assert_allclose(frames.voltage, truth.voltage * turn, 1e-5)
        np.testing.assert_allclose(frames.current, truth.current * turn, 1e-5)


def test_it_takes_no_write():
    port = free_port()
    with (
        serve_nodes(DEFAULT_SITE, HOST, port),
        mms.MmsClient.connect(HOST, port) as client,
        pytest.raises(mms.DataAccessError, match="denied"),
    ):
        client.write("harmdLD0/MHAI1$CF$HA$hvRef", data.IntData(0))


def test_a_port_in_use_is_named():
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        with (
            pytest.raises(RunError, match=f"cannot serve MMS on {HOST}:{port}"),
            serve_nodes(DEFAULT_SITE, HOST, port),
        ):
            pass

from dataclasses import replace

import numpy as np

from harmd.config import load_settings
from harmd.core.frames import Detail, Frames
from harmd.simulator.export import site_toml, write_frames
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM, Dip, Meter
from harmd.sources.files import Context, Recording


def test_the_files_read_back_as_what_was_simulated(tmp_path):
    meters = Meter('north, "old"', Detail.POWERS), Meter("süd", Detail.MAGNITUDES)
    customers = tuple(
        replace(each, meter=meter) for each, meter in zip(STADIUM.customers, meters, strict=True)
    )
    site = replace(STADIUM, customers=customers, period_s=0.2, events=(Dip(1, 0.1, 50),))
    written = Simulation(site).frames(3)
    write_frames(tmp_path / "frames.csv", written)
    (tmp_path / "site.toml").write_text(site_toml(site), encoding="utf-8")

    assert list(load_settings(tmp_path / "site.toml").buses) == [site.bus]
    recording = Recording([tmp_path / "frames.csv"], Context(), tmp_path)
    batches = [frames for stretch in recording for frames in stretch]
    for sent in written:
        got = Frames.join([frames for frames in batches if frames.meter == sent.meter])
        assert got.detail is sent.detail
        np.testing.assert_array_equal(got.flags, sent.flags)
        np.testing.assert_allclose(got.time, sent.time, rtol=0, atol=1e-4)
        for field in ("voltage", "current", *(["power"] if sent.detail is Detail.POWERS else [])):
            np.testing.assert_allclose(getattr(got, field), getattr(sent, field), rtol=1e-5)

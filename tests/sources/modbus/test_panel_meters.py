"""Meters of percentages and totals, against registers that are written here from the makers' lists."""

import struct

import numpy as np
import pytest

from harmd.core.frames import Detail
from harmd.sources.correction import correct
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import load_profile
from tests.sources.modbus.test_shipped_profiles import polled

ORDERS = [1, 5, 15, 31, 37]
V = np.outer([230.4, 229.1, 231.7], [1, 0.0412, 0.0051, 0.0023, 0.0011])
I = np.outer([210.3, 190.8, 175.2], [1, 0.3512, 0.0433, 0.0321, 0.0254])  # noqa: E741
S = V * I * np.exp(1j * np.radians(np.add.outer([25, -15, 170], [0, 75, 75, 75, 75])))
METERS = [("pm5100", (), 15), ("pm5300", (), 31), ("pm2000", (), 15), ("pm2000", ("to-order-31",), 31)]
METERS += [("pm5300", ("listed-registers-only",), 31), ("acuvim-ii", (), 63)]


def put(registers, address, value):
    registers[address : address + 2] = struct.unpack(">HH", struct.pack(">f", value))


def image(name, top, *, volts=V, amperes=I, power=S, q_var=None, primary=1, between_lines=False):
    """Of a load with no order above the meter's `top`."""
    orders = [order for order in ORDERS if order <= top]
    v, i, s = (values[:, : len(orders)] for values in (volts, amperes, power))
    totals = [*np.linalg.norm([v, i], axis=2), s.real.sum(axis=1), s[:, 0].imag if q_var is None else q_var]
    percents = [100 * values / values[:, :1] for values in (v, i)]
    registers = np.zeros(26000, np.uint16)
    if name == "acuvim-ii":
        put(registers, 0x4000, 49.98)
        registers[0x101D] = primary
        for first, values in zip((0x4002, 0x4012, 0x401C, 0x4024), totals, strict=True):
            for phase, value in enumerate(values):
                put(registers, first + 2 * phase, value)
        for channel, (low, values) in enumerate(
            zip((0x4062, 0x4084, 0x40A6, 0x40C8, 0x40E9, 0x410A), np.vstack(percents), strict=True)
        ):
            for order, pct in zip(orders[1:], values[1:], strict=True):
                at = low + order - 2 if order < 32 else 0x4500 + 32 * channel + order - 32
                registers[at] = round(100 * pct)
        return registers
    put(registers, 3110 - 1, 49.98)
    firsts = (3020 if between_lines else 3028, 3000, 3054, 3062)
    for first, values, unit in zip(firsts, totals, (1, 1, 1000, 1000), strict=True):
        for phase, value in enumerate(values):
            put(registers, first - 1 + 2 * phase, value / unit)
    for first, table in zip((21712 if between_lines else 22876, 24428), percents, strict=True):
        for phase, values in enumerate(table):
            channel = first - 1 + 388 * phase
            registers[channel + 6 * top : channel + 388] = 0x4120  # 10 %, for a profile that reads too far
            for order, pct in zip(orders, values, strict=True):
                put(registers, channel + 6 * (order - 1), pct)
    return registers


@pytest.mark.parametrize(("name", "options", "top"), METERS)
async def test_percentages_and_totals_become_volts_amperes_and_the_fundamentals_power(name, options, top):
    orders = tuple(order for order in ORDERS if order <= top)
    inlet, _ = await polled(name, image(name, top), orders=orders, profile_options=options)
    frames = inlet.batches[0]
    assert (frames.detail, frames.flags[0]) == (Detail.MAGNITUDES, 0)
    expected = np.array([V, I])[..., : len(orders)]
    np.testing.assert_allclose([frames.voltage[0], frames.current[0]], expected, rtol=1e-5)
    np.testing.assert_allclose(frames.power[0, :, 0].imag, S[:, 0].imag, rtol=1e-5)
    np.testing.assert_allclose(frames.power[0, :, 0].real, S[:, : len(orders)].real.sum(axis=1), rtol=1e-5)
    assert np.isnan(frames.power[0, :, 1:]).all()
    assert "not yet tried on hardware" in load_profile(name).description


@pytest.mark.parametrize(
    ("name", "option", "top"),
    [("pm5100", "three-wire", 15), ("pm5300", "three-wire", 31), ("pm2000", "three-wire", 15),
     ("pm2000", "three-wire-to-order-31", 31)],
)  # fmt: skip
async def test_three_wires(name, option, top):
    registers = image(name, top, volts=np.sqrt(3) * V[[0, 0, 0]], between_lines=True)
    inlet, _ = await polled(name, registers, orders=(5, top), profile_options=(option,))
    frames, columns = correct(inlet.batches[0], load_profile(name, [option])), [0, 1, ORDERS.index(top)]
    np.testing.assert_allclose(
        [frames.voltage[0, 0], frames.current[0, 0]], [V[0, columns], I[0, columns]], 1e-5
    )


async def test_a_total_q_that_holds_the_distortion_loses_most_of_it():
    total_va = np.linalg.norm(V[:, :4], axis=1) * np.linalg.norm(I[:, :4], axis=1)
    nonactive = np.sign(S[:, 0].imag) * np.sqrt(total_va**2 - S[:, :4].real.sum(axis=1) ** 2)
    inlet, _ = await polled("pm5300", image("pm5300", 31, q_var=nonactive))
    error = abs(inlet.batches[0].power[0, :, 0].imag - S[:, 0].imag)
    assert (error < 0.4 * abs(nonactive - S[:, 0].imag)).all()


async def test_an_acuvims_ratios_count_exactly_once():
    secondary = image("acuvim-ii", 63, volts=V / 2, amperes=I / 80, power=S / 160, primary=0)
    ratios = {"ct_ratio": 80, "vt_ratio": 2}
    inlet, _ = await polled("acuvim-ii", secondary, **ratios)
    frames = correct(inlet.batches[0], load_profile("acuvim-ii", **ratios))
    np.testing.assert_allclose([frames.voltage[0], frames.current[0]], [V[:, :2], I[:, :2]], rtol=1e-5)
    np.testing.assert_allclose(frames.power[0, :, 0], S[:, 0], rtol=0.01)
    for registers, stated, words in (
        (secondary, {}, "gives secondary values; state its ct_ratio"),
        (image("acuvim-ii", 63), ratios, "would count twice"),
    ):
        inlet, _ = await polled("acuvim-ii", registers, **stated)
        assert (inlet.batches, inlet.refused[0][1]) == ([], "ratios")
        assert words in inlet.refused[0][2]


def test_an_angle_for_the_fundamental_alone_gives_its_power():
    angles = {
        name: [{"orders": [1, 1], "addresses": [first, first + 2, first + 4]}]
        for name, first in (("v_angle", 101), ("i_angle", 107))
    }
    profile = load_profile("pm5100", p_w=[], q_var=[], ranges=[], angle_reference="L1", **angles)
    registers = image("pm5100", 15)
    for at, degrees in enumerate([0, -120, 120, -25, -105, -50]):
        put(registers, 100 + 2 * at, degrees)
    frames = Codec(profile, [5]).decode(registers, "m", 0).frames
    assert frames.detail is Detail.MAGNITUDES
    np.testing.assert_allclose(frames.power[0], np.column_stack([S[:, 0], [np.nan] * 3]), rtol=1e-5)

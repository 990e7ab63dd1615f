"""A meter's angle convention, stated in a profile, a mapping, a map or a [[meter]]."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from harmd.config import Settings
from harmd.config.angles import AngleConvention
from harmd.core.frames import Detail, Frames, polar
from harmd.sources.angles import from_convention, reinterpreted
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.files.context import Context, ReadOptions
from harmd.sources.files.recording import Recording
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import load_profile
from harmd.sources.mqtt.mapping import build_routes
from harmd.sources.mqtt.payload import Messages, decode

ORDERS, TIME = np.array([1, 2, 5, 7]), 1_772_431_200.0
RMS = np.array([[[230.0, 1, 9, 5]] * 3, [[80.0, 2, 12, 7]] * 3])
DEGREES = np.random.default_rng(1).uniform(-180, 180, RMS.shape)
DEGREES[..., 0] = [[0, -121, 119], [-25, -150, 97]]
TRUE = Frames.from_phasors("m", [TIME], ORDERS, *polar(RMS, DEGREES)[:, None])
REFERENCES = ("L1", "common", "own-phase", "own-channel", "same-order")
KEYS = ("angle_reference", "angle_convention", "angle_positive")
EVERY = [
    dict(zip(KEYS, each, strict=True))
    for each in product(REFERENCES, ("cosine", "sine"), ("leading", "lagging"))
]
every_convention = pytest.mark.parametrize("keys", EVERY, ids=lambda keys: " ".join(keys.values()))


def shown(keys):
    """The angles on such a meter's display, by the conventions' definitions."""
    degrees, reference = DEGREES + 90 * (keys["angle_convention"] == "sine"), keys["angle_reference"]
    zero = {
        "L1": degrees[0, 0, 0],
        "common": 33,
        "own-phase": degrees[0, :, :1],
        "own-channel": degrees[..., :1],
    }
    given = degrees - (degrees[0] if reference == "same-order" else ORDERS * zero[reference])
    if reference == "own-channel":
        given[..., 0] = DEGREES[..., 0]
    return -given if keys["angle_positive"] == "lagging" else given


def assert_true(frames, keys):
    if keys["angle_reference"] in ("own-phase", "same-order"):
        assert frames.detail is Detail.POWERS
        np.testing.assert_allclose(frames.power, TRUE.voltage * TRUE.current.conj(), rtol=1e-4)
    else:
        np.testing.assert_allclose([frames.voltage, frames.current], [TRUE.voltage, TRUE.current], rtol=1e-4)


def published(degrees, in_mapping, in_meter):
    paths = {key: key + ".{phase}.{order}" for key in ("v_rms", "i_rms", "v_deg", "i_deg")}
    message = {
        key: {p + 1: dict(zip(ORDERS.tolist(), row, strict=True)) for p, row in enumerate(table.tolist())}
        for key, table in zip(paths, [*RMS, *degrees], strict=True)
    }
    settings = Settings.model_validate(
        {
            "bus": [
                {"name": "b", "nominal_kv": 0.4, "party": [{"name": "p", "role": "customer", "meter": "m"}]}
            ],
            "meter": [{"name": "m", "source": "mqtt", "topic": "t", "mapping": "x", **in_meter}],
            "mqtt": {"mapping": [{"name": "x", "time": "time", **paths, **in_mapping}]},
        }
    )
    parse = build_routes(settings.mqtt, settings.meters)["t"]["m"]
    (frames,), _ = decode([Messages("m", [json.dumps({"time": TIME, **message}).encode()], parse)])
    return correct(frames, meter_hookups(settings, live=True).get("m"))


@every_convention
def test_a_mapping_states_it(keys):
    assert_true(published(shown(keys), keys, {}), keys)


@every_convention
@pytest.mark.parametrize("wrong", [EVERY[0], EVERY[7], EVERY[11], EVERY[15], EVERY[19]])
def test_a_meter_overrides_its_mapping(keys, wrong):
    assert_true(published(shown(keys), wrong, keys), keys)


@every_convention
def test_a_map_states_it(keys, tmp_path):
    names = [
        f"{symbol}{phase} H{order} {unit}"
        for symbol, unit in (("U", "[V]"), ("I", "[A]"), ("U", "angle [deg]"), ("I", "angle [deg]"))
        for phase, order in product((1, 2, 3), ORDERS)
    ]
    row = ",".join(map(str, np.append(RMS, (shown(keys) + 180) % 360 - 180)))
    (tmp_path / "m.csv").write_text(f"Time,{','.join(names)}\n2026-03-02 06:00:00,{row}\n")
    (tmp_path / "map.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))
    context = Context(None, ReadOptions(map=tmp_path / "map.toml"))
    ((frames,),) = filter(None, Recording([tmp_path / "m.csv"], context, tmp_path))
    assert_true(frames, keys)


@every_convention
def test_a_profile_states_it(keys):
    plain, codec = (Codec(load_profile("harmd-g4430", **stated), ORDERS.tolist()) for stated in ({}, keys))
    registers = plain.encode(Frames.from_phasors("m", [TIME], ORDERS, *polar(RMS, shown(keys))[:, None]))
    for held in (registers, codec.encode(TRUE)):
        frames = codec.decode(held, "m", TIME).frames
        if keys["angle_reference"] == "own-phase":  # the reader takes the phases' angles from there
            frames = replace(frames, detail=Detail.POWERS, power=frames.voltage * frames.current.conj())
        assert_true(frames, keys)


def test_an_exports_p_and_q_place_a_current_that_is_its_own_reference(tmp_path):
    (tmp_path / "m.csv").write_text(
        "Time,U1 H1 [V],U1 H5 [V],I1 H1 [A],I1 H5 [A],U1 H1 angle [deg],U1 H5 angle [deg],I1 H1 angle [deg],"
        "I1 H5 angle [deg],P1 H1 [W],Q1 H1 [var]\n2026-03-02 06:00:00,200,9,10,2,0,40,0,70,1732.05,1000\n"
    )
    (tmp_path / "map.toml").write_text('angle_reference = "own-channel"')
    context = Context(None, ReadOptions(map=tmp_path / "map.toml"))
    ((frames,),) = filter(None, Recording([tmp_path / "m.csv"], context, tmp_path))
    np.testing.assert_allclose(np.angle(frames.current[0, 0], deg=True), [-30, 70 - 5 * 30], atol=1e-3)


def test_a_same_order_mapping_or_profile_needs_no_voltage_angles():
    keys = EVERY[16]
    assert_true(published(shown(keys), keys | {"v_deg": None}, {}), keys)
    codec = Codec(load_profile("harmd-g4430", v_angle=[], **keys), ORDERS.tolist())
    assert_true(codec.decode(codec.encode(TRUE), "m", TIME).frames, keys)


def test_a_fundamental_of_zero_is_no_reference():
    current = TRUE.current.copy()
    current[0, 1, :2] = 0
    frames = from_convention(replace(TRUE, current=current), AngleConvention(angle_reference="own-channel"))
    assert (frames.current[0, 1, :2] == 0).all()
    assert np.isnan(frames.current[0, 1, 2:]).all()
    assert np.isfinite(frames.current[0, ::2]).all()


def test_the_sign_of_q():
    frames = Frames.from_magnitudes("m", [TIME], ORDERS, *RMS[:, None], np.full((1, 3, 4), 3 + 4j))
    leading = AngleConvention(q_positive="leading")
    assert (from_convention(frames, leading).power == 3 - 4j).all()
    assert (reinterpreted(frames, leading, leading).power == 3 + 4j).all()
    assert (reinterpreted(frames, leading, AngleConvention()).power == 3 - 4j).all()

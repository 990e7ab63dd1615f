import tomllib
from dataclasses import replace

import numpy as np
import pytest

from harmd.config.inference import Given, infer_site
from harmd.config.writing import commented_site, is_unedited
from harmd.core.errors import InputError
from harmd.core.frames import Frames

READINGS = 400
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3)) * [1, 1.002, 0.999]


def load(seed, amperes):
    """It steps every 20 readings, at times of its own."""
    levels = np.random.default_rng(seed).uniform(0.6, 1, READINGS // 20).repeat(20)
    return amperes * np.exp(-0.1j * seed) * np.roll(levels, 5 * seed)


A, B, UNMETERED = load(1, 300), load(2, 100), load(3, 150)


def meter(name, current=A, volts=6350, turns=TURNS, detail="phasors", start=0):
    time = start + 3.0 * np.arange(READINGS)
    v, i = ((np.ones(READINGS) * each)[:, None, None] * np.array(turns)[:, None] for each in (volts, current))
    if detail == "phasors":
        return Frames.from_phasors(name, time, [1], v, i)
    return Frames.from_magnitudes(
        name, time, [1], abs(v), abs(i), v * i.conj() if detail == "powers" else None
    )


def infer(*meters, **given):
    return infer_site({frames.meter: [frames] for frames in meters}, Given(**given))


def incomers(site):
    return [party.meter for each in site for party in each.bus.parties if party.role == "utility"]


@pytest.mark.parametrize(
    ("volts", "turns", "expected"),
    [
        (238, TURNS, (0.4, 50, "4-wire")),
        (220, TURNS, (0.4, 50, "4-wire")),
        (277, TURNS, (0.48, 60, "4-wire")),
        (7970, TURNS, (13.8, 60, "4-wire")),
        (6350, TURNS / abs(TURNS), (11, 50, "3-wire")),
        (6350, [1], (11, 50, "4-wire")),
        (228, [1], (0.23, 50, "1-phase")),
        (121, [1, -1], (0.12, 60, "split-phase")),
        (121, TURNS[:2], (0.208, 60, "4-wire")),
    ],
)
def test_the_voltage_gives_the_level_and_the_wiring(volts, turns, expected):
    bus = infer(meter("m", volts=volts, turns=turns))[0].bus
    assert (bus.nominal_kv, bus.frequency_hz, bus.wiring) == expected


@pytest.mark.parametrize(
    ("volts", "given", "option"),
    [
        (57.7, {}, "vt_ratio"),
        (11000, {}, "line_to_line"),
        (np.nan, {}, "--nominal-kv"),
        (133e3, {}, "--frequency"),
        (230, {"nominal_kv": 11}, "--nominal-kv 11"),
        (230, {"wiring": "1-phase"}, "--wiring"),
        (230, {"incomer": ("other",)}, "--incomer"),
    ],
)
def test_what_the_readings_leave_open_or_contradict_is_asked(volts, given, option):
    with pytest.raises(InputError, match=option):
        infer(meter("m", volts=volts), **given)


def test_a_dip_does_not_set_the_level():
    dip = replace(meter("m", volts=11600), flags=np.ones(READINGS, int))
    with pytest.raises(InputError, match=r"in a dip.*--nominal-kv"):
        infer(dip)
    assert infer(dip, nominal_kv=22)[0].bus.nominal_kv == 22


def test_the_frequency_chooses_between_two_near_levels():
    levels = [infer(meter("m", volts=133e3), frequency=hertz)[0].bus.nominal_kv for hertz in (50, 60)]
    assert levels == [220, 230]


@pytest.mark.parametrize("detail", ["phasors", "powers", "magnitudes"])
@pytest.mark.parametrize("unmetered", [0, UNMETERED])
def test_kirchhoffs_law_finds_the_incomer(detail, unmetered):
    currents = {"a": A, "x": A + B + unmetered, "b": B}
    assert incomers(infer(*(meter(name, i, detail=detail) for name, i in currents.items()))) == ["x"]


@pytest.mark.parametrize("detail", ["phasors", "magnitudes"])
def test_a_large_feeder_is_no_incomer(detail):
    feeders = meter("a", A, detail=detail), meter("b", B, detail=detail)
    with pytest.raises(InputError, match="--incomer none"):
        infer(*feeders)
    assert incomers(infer(*feeders, incomer=("none",))) == []


def test_a_customer_that_generates_is_no_incomer():
    assert incomers(infer(meter("a", A), meter("solar", -B), meter("x", A - B + UNMETERED))) == ["x"]


def test_an_incomer_that_counts_out_of_the_bus_is_reversed():
    site = infer(meter("a", A), meter("b", B), meter("x", -A - B))
    assert (incomers(site), site[0].reversed_meters) == (["x"], ("x",))


def test_two_incomers_are_asked_for():
    meters = meter("a", A), meter("b", B), meter("x", 0.6 * (A + B)), meter("y", 0.4 * (A + B))
    with pytest.raises(InputError, match='"x", "y" together'):
        infer(*meters)
    assert incomers(infer(*meters, incomer=("x", "y"))) == ["x", "y"]


@pytest.mark.parametrize("feeders", [[], [meter("a", A)]])
def test_incomers_in_parallel_are_not_taken_for_feeders(feeders):
    with pytest.raises(InputError, match='"x", "y" keep a fixed proportion'):
        infer(meter("x", 0.53 * A), meter("y", 0.47 * A), *feeders)


def test_an_incomer_that_the_law_contradicts_is_refused():
    with pytest.raises(InputError, match='"x" carries'):
        infer(meter("a", A), meter("b", B), meter("x", A + B), incomer=("a",))


@pytest.mark.parametrize(
    "other",
    [{"volts": 230}, {"volts": 6350 * (1 + 0.02 * np.sin(np.arange(READINGS) / 9))}, {"start": 86400}],
)
def test_meters_of_different_voltages_get_a_bus_each(other):
    site = infer(meter("a"), meter("b", B, **other))
    assert [[party.meter for party in each.bus.parties] for each in site] == [["a"], ["b"]]


@pytest.mark.parametrize("name", ['a"\\n = 1 # [[bus]]', "007", "unmetered", "Süd \U0001f50c"])
def test_a_meters_name_stays_text(name):
    site = infer(meter("a"), replace(meter("x", A + B), meter=name))
    text = commented_site(site, "one\ntwo = 2\x7f")
    data = tomllib.loads(text)
    assert list(data) == ["bus"]
    assert [party["meter"] for party in data["bus"][0]["party"]] == ["a", name]
    assert is_unedited(text)
    assert not is_unedited(text.replace("11.0", "10.0"))

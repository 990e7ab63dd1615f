import socket
from dataclasses import replace
from importlib.resources import files

import pytest

from harmd.core.frames import Detail
from harmd.simulator.equipment import LINEAR
from harmd.simulator.substation import Feeder, Load, Meter
from tests.commands.check.checking import QUICK, check, edit, served
from tests.servers import HOST, free_port


@pytest.mark.parametrize(
    ("profile", "possible"),
    [
        ("harmd-g4430", "Shares with angles"),
        ("sicam-q100", "Shares with angles"),
        ("pm8000", "Shares with angles"),
        ("umg-512", "Shares from P and Q"),
    ],
)
@pytest.mark.virtual_time
async def test_a_sound_site_passes_and_is_left_as_it_was(tmp_path, profile, possible):
    async with served(tmp_path, profile=profile) as config:
        text, faults = await check(config)
    assert faults == []
    assert f"{possible} will be possible, for orders 3, 5, 7" in text
    assert "No wiring fault shows in these readings" in text
    assert list(tmp_path.iterdir()) == [config]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"reversed_cts": (1,)}, "reversed CT"),
        ({"reversed_cts": (0, 1, 2)}, "reversed CT"),
        ({"current_phases": (0, 2, 1)}, "swapped phases"),
        ({"voltage_phases": (0, 2, 1)}, "swapped phases"),
        ({"ct_factor": 2}, "ratio"),
        ({"vt_factor": 0.5}, "ratio"),
        ({"vt_factor": 0.5, "clock_offset_s": 20}, "ratio"),
    ],
)
@pytest.mark.virtual_time
async def test_a_wiring_fault_is_named_with_its_party(tmp_path, fault, words):
    async with served(tmp_path, QUICK.with_meter("stadium-feeder", **fault)) as config:
        _, faults = await check(config)
    assert any(words.lower() in found.lower() and "stadium" in found for found in faults), faults


@pytest.mark.virtual_time
async def test_a_meter_on_another_bus(tmp_path):
    (tmp_path / "other").mkdir()
    background = ((3, 0.5, 0), (5, 3.5, -40), (7, 2.0, 200))
    other = replace(QUICK, supply=replace(QUICK.supply, background=background, voltage_pct=105))
    async with served(tmp_path) as config, served(tmp_path / "other", other, seed=2) as elsewhere:
        mark = '[[meter]]\nname = "factory-feeder"'
        config.write_text(config.read_text().split(mark)[0] + mark + elsewhere.read_text().split(mark)[1])
        _, faults = await check(config)
    assert any("same bus" in found and "factory" in found for found in faults), faults


@pytest.mark.virtual_time
async def test_a_feeder_that_exports_is_no_fault(tmp_path):
    solar = Feeder("solar", Meter("solar-feeder"), loads=(Load(LINEAR, -1500),))
    async with served(tmp_path, replace(QUICK, customers=(*QUICK.customers, solar))) as config:
        text, faults = await check(config)
    assert faults == []
    assert 'Meter "solar-feeder"' in text


@pytest.mark.parametrize(
    ("profile", "old", "new", "words"),
    [
        ("pm8000", "address_base = 1", "address_base = 0", "Most likely the map is off by one"),
        ("sicam-q100", "address_base = 1", "address_base = 0", "Most likely the map is off by one"),
        ("umg-512", '"high-first"', '"low-first"', 'swapped (set word_order = "high-first")'),
        ("sicam-q100", '"high-first"', '"low-first"', 'swapped (set word_order = "high-first")'),
    ],
)
@pytest.mark.virtual_time
async def test_a_wrong_map_is_named(tmp_path, profile, old, new, words):
    mine = tmp_path / "mine.toml"
    mine.write_text((files("harmd.sources.modbus") / "profiles" / f"{profile}.toml").read_text())
    edit(mine, old, new)
    async with served(tmp_path, profile=profile) as config:
        edit(config, f'"{profile}"', '"mine.toml"')
        _, faults = await check(config)
    assert len(faults) == 3, faults
    assert all(words in found for found in faults), faults


@pytest.mark.parametrize(("profile", "repeats"), [("pm8000", True), ("harmd-g4430", False)])
@pytest.mark.virtual_time
async def test_polling_faster_than_a_meter_without_a_clock_refreshes_is_noted(tmp_path, profile, repeats):
    async with served(tmp_path, profile=profile) as config:
        edit(config, "interval_s = 0.167", "interval_s = 0.02")
        text, _ = await check(config)
    assert ("readings repeat the one before" in text) is repeats


@pytest.mark.virtual_time
async def test_clocks_apart(tmp_path):
    async with served(tmp_path, QUICK.with_meter("factory-feeder", clock_offset_s=-18)) as config:
        _, faults = await check(config)
    (found,) = faults
    assert 'Clocks apart: meter "factory-feeder"' in found
    assert "s behind" in found


@pytest.mark.parametrize(
    ("offset_s", "words"), [(4 * 365.25 * 86400, "1,461 days ahead"), (-3600, "60 minutes behind")]
)
@pytest.mark.virtual_time
async def test_clocks_that_agree_but_not_with_the_host(tmp_path, offset_s, words):
    site = QUICK
    for meter in QUICK.meters:
        site = site.with_meter(meter.name, clock_offset_s=offset_s)
    async with served(tmp_path, site) as config:
        _, faults = await check(config)
    assert [words in found for found in faults] == [True] * 3


@pytest.mark.virtual_time
async def test_a_dead_and_a_mute_meter_are_reported_and_the_third_is_read(tmp_path):
    with socket.create_server((HOST, 0)) as mute:
        async with served(tmp_path) as config:
            text = config.read_text()
            port = next(line for line in text.splitlines() if line.startswith("port"))
            text = text.replace(port, f"port = {free_port()}", 1)
            config.write_text(text.replace(port, f"port = {mute.getsockname()[1]}\ntimeout_s = 60", 1))
            text, (dead, silent) = await check(config, 4)
    assert dead.startswith('Meter "incomer"')
    assert "no connection" in dead
    assert silent.startswith('Meter "stadium-feeder"')
    assert "It gives magnitudes and angles" in text
    assert "not fully checked" in text


async def test_magnitudes_over_mqtt_give_wider_shares(tmp_path, mosquitto):
    site = QUICK.with_meter("factory-feeder", detail=Detail.MAGNITUDES)
    async with served(tmp_path, site, mqtt_port=mosquitto.port) as config:
        text, faults = await check(config)
    assert faults == []
    assert 'magnitudes only from "factory-feeder"' in text
    assert "Shares will be possible" in text
    assert "every 0.5 s" in text


@pytest.mark.slow
async def test_a_topic_on_which_nothing_comes(tmp_path, mosquitto):
    async with served(tmp_path, mqtt_port=mosquitto.port) as config:
        edit(config, "harmd/incomer/frame", "harmd/incomer/farme")
        _, faults = await check(config, 4)
    (found,) = faults
    assert "harmd/incomer/farme" in found

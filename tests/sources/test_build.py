import re
from pathlib import Path

import pytest

from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.sources.build import build_sources
from harmd.sources.modbus.profile import load_profile
from tests.sources.support import Gateway, encode_registers, readings, running, until

MANUAL = (Path(__file__).parents[2] / "docs" / "meters.md").read_text(encoding="utf-8")
MODBUS = 'source = "modbus"\nhost = "127.0.0.1"\nprofile = "harmd-g4430"\n'


def build(folder, wiring="4-wire", passing=True, **meters):
    text = f'[[bus]]\nname = "pcc"\nnominal_kv = 11\nwiring = "{wiring}"\n'
    for name in meters:
        text += f'[[bus.party]]\nname = "{name}"\nrole = "customer"\nmeter = "{name}"\n'
    for name, keys in meters.items():
        text += f'[[meter]]\nname = "{name}"\n{keys}\n'
    (folder / "site.toml").write_text(text)
    return build_sources(load_settings(folder / "site.toml"), passing=passing)


def test_meters_are_grouped_by_connection(tmp_path):
    sources = build(
        tmp_path,
        a=MODBUS,
        b=MODBUS + "device_id = 2",
        c=MODBUS + "port = 5020",
        d='source = "mqtt"\ntopic = "d"',
        e='source = "mqtt"\ntopic = "e"',
        incomer='source = "simulator"',
    )
    assert [s.name for s in sources] == ["modbus 127.0.0.1:502", "modbus 127.0.0.1:5020", "mqtt", "simulator"]


async def test_the_manuals_profile_is_found_beside_the_settings_and_read_for_the_buss_phases(tmp_path):
    (tmp_path / "mine.toml").write_text(re.search(r"```toml\n(address_base.*?)```", MANUAL, re.S)[1])
    frames = readings()
    async with Gateway({1: encode_registers(load_profile(tmp_path / "mine.toml"), frames)}) as gateway:
        keys = f"port = {gateway.port}\norders = [5, 7]\ninterval_s = 0.01"
        (source,) = build(tmp_path, "1-phase", a=MODBUS.replace("harmd-g4430", "mine.toml") + keys)
        async with running(source) as inlet:
            await until(lambda: inlet.batches)
    assert inlet.batches[0].voltage == pytest.approx(frames.voltage[:, :1], rel=1e-3)


async def test_the_mqtt_session_is_kept_in_the_state_folder(tmp_path, mosquitto):
    keys = f'source = "mqtt"\ntopic = "a"\n[mqtt]\nport = {mosquitto.port}'
    (source,) = build(tmp_path, passing=False, a=keys)
    async with running(source):
        await until(source.subscribed.is_set)
    assert (load_settings(tmp_path / "site.toml").state_dir / "mqtt" / "client-id").is_file()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("", "has no source"),
        ('source = "mqtt"\ntopic = "site/#"', "wildcards"),
        (MODBUS.replace("g4430", "g443"), 'Did you mean "harmd-g4430"'),
        (MODBUS.replace("harmd-g4430", "absent.toml"), "absent.toml: cannot be read"),
        (MODBUS.replace('"harmd-g4430"', "5"), "in quotes"),
    ],
)
def test_a_meter_that_could_never_be_read_is_named(tmp_path, keys, cause):
    with pytest.raises(InputError, match=f'meter "a".*{cause}'):
        build(tmp_path, a=keys)

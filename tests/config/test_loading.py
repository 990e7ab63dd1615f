import os
from pathlib import Path

import pytest

from harmd.config import load_settings
from harmd.core.errors import InputError

BUS = """\
[[bus]]
name = "pcc"
nominal_kv = 11.0

[[bus.party]]
name = "utility"
role = "utility"
meter = "incomer"

[[bus.party]]
name = "stadium"
role = "customer"
meter = "stadium-feeder"
"""
INCOMER = '[[meter]]\nname = "incomer"\nsource = "mqtt"\ntopic = "a"\n'
FEEDER = '[[meter]]\nname = "stadium-feeder"\nsource = "modbus"\nhost = "127.0.0.1"\nprofile = "own.toml"\n'
V2 = '[influx]\napi = "v2"\norg = "o"\nbucket = "b"\n'


@pytest.fixture
def load(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("HARMD_")]:
        monkeypatch.delenv(name)

    def load(text, encoding="utf-8", **environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        (tmp_path / "site.toml").write_text(text, encoding=encoding)
        return load_settings(tmp_path / "site.toml")

    return load


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("config/*.toml")), ids=lambda p: p.name
)
def test_each_example_loads(path):
    assert load_settings(path).party_meters


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_bus_is_enough_in_any_usual_encoding(load, encoding):
    settings = load(BUS.replace("pcc", "Zürich"), encoding)
    assert (settings.buses[0].name, settings.meters, settings.influx) == ("Zürich", (), None)


def test_paths_start_from_the_file(load, tmp_path):
    assert load(BUS).state_dir == tmp_path / "state"
    settings = load('state_dir = "/var/lib/harmd"\n' + BUS + INCOMER + FEEDER)
    assert settings.state_dir == Path("/var/lib/harmd")
    assert settings.meters[1].profile == tmp_path / "own.toml"


def test_the_environment_overrides_one_key_of_a_table(load):
    settings = load(BUS + V2, HARMD_INFLUX__TOKEN="s3cret", HARMD_INFLUX__ORG="123", HARMD_WEB__PORT="9")
    assert (settings.influx.org, settings.influx.bucket, settings.web.port) == ("123", "b", 9)
    assert settings.influx.token.get_secret_value() == "s3cret"
    assert "s3cret" not in repr(settings)


@pytest.mark.parametrize(
    "name", ["HARMD_HOME", "HARMD_LOG", "HARMD_BUS", "HARMD_", "HARMD_A__B", "HARMD_INFLUX__TOKEN", "BUS"]
)
def test_an_unrelated_variable_changes_nothing(load, name):
    assert load(BUS) == load(BUS, **{name: "{x"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            BUS.replace("nominal_kv", "nominal_kw"),
            ', line 3, bus "pcc", nominal_kw: unknown key. Did you mean "nominal_kv"?',
        ),
        (
            BUS.replace('"customer"', '"custmer"'),
            ', line 12, bus "pcc", party "stadium", role: must be "utility" or "customer", not "custmer". '
            'Did you mean "customer"?',
        ),
        (
            BUS.replace("stadium-feeder", "stadum-feeder") + INCOMER + FEEDER,
            ', line 13, bus "pcc", party "stadium", meter: meter "stadum-feeder" is not defined. '
            'Did you mean "stadium-feeder"?',
        ),
        (
            BUS + INCOMER.replace('"mqtt"', '"mqt"') + FEEDER,
            ', line 16, meter "incomer", source: must be "mqtt", "modbus", "iec61850", "sampled-values" or '
            '"simulator", not "mqt". Did you mean "mqtt"?',
        ),
        (
            BUS + INCOMER.replace("topic", "topics") + FEEDER,
            ', line 17, meter "incomer", topics: unknown key. Did you mean "topic"?',
        ),
        (BUS.replace("11.0", "-1"), ', line 3, bus "pcc", nominal_kv: must be greater than 0.'),
        (
            BUS.replace("11.0", "true"),
            ', line 3, bus "pcc", nominal_kv: must be a number, not true or false.',
        ),
        (
            BUS.replace("nominal_kv = 11.0", ""),
            ', line 1, bus "pcc", nominal_kv: missing. This key is required.',
        ),
        (BUS.replace("[[bus]]", "[bus]"), ", line 1, bus: must be written [[bus]], with two brackets."),
        (BUS + "[web]\nprot = 1\n", ', line 15, web.prot: unknown key. Did you mean "port"?'),
        (BUS + BUS, ', line 15, bus "pcc", name: an earlier bus has this name; each needs its own.'),
        ("", ", bus: missing. Add a [[bus]] table."),
        ("a = \n", ": not valid TOML: Invalid value (at line 1, column 5)."),
    ],
)
def test_a_fault_is_named_once_with_its_place(load, tmp_path, text, message):
    with pytest.raises(InputError) as caught:
        load(text)
    assert str(caught.value) == f"{tmp_path / 'site.toml'}{message}"


def test_the_librarys_own_options_are_not_settings(load):
    with pytest.raises(InputError, match="_cli_parse_args: unknown key"):
        load("_cli_parse_args = true\n" + BUS)


def test_a_wrong_variable_is_named(load):
    with pytest.raises(InputError, match=r"HARMD_WEB__PORT \(environment.*must be a valid integer"):
        load(BUS, HARMD_WEB__PORT="http")


@pytest.mark.parametrize(
    "table",
    [
        V2 + 'tokn = "s3cret"',
        V2 + 'token = ["s3cret"]',
        V2 + "token = s3cret",
        '[influx]\ntoken = "s3cret"',
        '[influx]\nurl = "http://me:s3cret@127.0.0.1"',
        '[influx]\nurl = "http://me:s3cret"',
        '[influx]\nurl = "http://me:s3cret/x@127.0.0.1"',
        '[influx]\nurl = "http://me:12/s3cret@127.0.0.1"',
        '[influx]\nurl = "http://[s3cret]"',
        '[influx]\nurl = "http://127.0.0.1?p=s3cret"',
        '[influx]\napi = "http://me:s3cret@127.0.0.1"',
        '[mqtt]\nhost = "mqtt://me:s3cret@127.0.0.1"',
    ],
)
def test_a_secret_is_never_echoed(load, table):
    with pytest.raises(InputError) as caught:
        load(BUS + table)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("ending", [r"\\", r"\nx", r"\rx"])
@pytest.mark.parametrize("name", ["pcc", "stadium", "stadium-feeder", "harmd"])
def test_a_name_that_influxdb_cannot_carry_is_refused(load, name, ending):
    text = BUS + '[influx]\ndatabase = "harmd"'
    with pytest.raises(InputError, match=r"site\.toml, line \d+.*may not end in a backslash, or hold a line"):
        load(text.replace(f'"{name}"', f'"{name}{ending}"'))


def test_an_unreadable_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read: No such file"):
        load_settings(tmp_path / "absent.toml")

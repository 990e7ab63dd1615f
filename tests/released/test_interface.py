"""Programs written against the release keep working: every line of interface.txt is still true."""

from ast import literal_eval

import pytest

from tests.released import interface
from tests.released.running import HERE


def broken(lines, *kinds):
    released = (HERE / "interface.txt").read_text().splitlines()
    promised = [line for line in released if line.split()[0] in kinds]
    assert {line.split()[0] for line in promised} == set(kinds)
    lines = set(lines)
    return sorted(line for line in set(promised) - lines if not asks_for_less(line, lines))


def asks_for_less(promise, lines):
    """A command that no longer requires an argument still takes every call that it took."""
    head, found, required = promise.partition(" requires ")
    now = (line.removeprefix(head + found) for line in lines if line.startswith(head + found))
    is_command = found and head.startswith("command")
    return is_command and any(set(literal_eval(each)) <= set(literal_eval(required)) for each in now)


def test_commands_and_options():
    assert broken(interface.commands(), "command") == []


def test_settings():
    assert broken(interface.settings(), "setting") == []


def test_the_python_api():
    assert broken(interface.python(), "python") == []


@pytest.mark.slow
def test_csv_columns_keep_their_names_and_places(tmp_path):
    assert broken(interface.csv_columns(tmp_path), "csv") == []


def test_routes_metrics_and_influxdb_names(tmp_path, mosquitto, influxdb):
    assert broken(interface.served(tmp_path, mosquitto, influxdb), "route", "metric", "influx") == []

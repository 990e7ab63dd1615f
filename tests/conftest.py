import logging
from contextlib import nullcontext

import pytest
import structlog
from hypothesis import settings

from tests import servers
from tests.waiting import virtual_time

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

SLOW_FIXTURES = {"influxdb", "victoria", "resumed"}  # their servers take a second or more to start


def pytest_itemcollected(item):
    if SLOW_FIXTURES.intersection(item.fixturenames):
        item.add_marker("slow")


def pytest_runtest_teardown():
    """`check` and `init` quieten the log of their whole process, which later tests read."""
    logging.getLogger("pymodbus").setLevel(logging.NOTSET)
    if structlog.is_configured():
        structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.INFO))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with virtual_time() if item.get_closest_marker("virtual_time") else nullcontext():
        return (yield)


@pytest.fixture
def mosquitto(tmp_path_factory):
    with servers.Mosquitto(tmp_path_factory.mktemp("mosquitto")) as server:
        yield server


@pytest.fixture
def influxdb(tmp_path_factory):
    with servers.InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture
def victoria(tmp_path_factory):
    with servers.VictoriaMetrics(tmp_path_factory.mktemp("victoria")) as server:
        yield server

"""`harmd demo`, as a process whose output is a pipe."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

from harmd.config.outputs import DEFAULT_PORT

pytestmark = pytest.mark.slow

TABLE_ROW = re.compile(r"(THD|\d+) +(\w+) +(-?[\d.]+) % +(-?[\d.]+) % +-?\d+ to -?\d+ +(measured|assumed)")
PATIENCE_S = 120


@pytest.fixture
def demo(tmp_path):
    """Starts the demo with `tmp_path` as both its working and its temporary folder."""
    with ExitStack() as stack:

        def start(*arguments):
            environment = {name: value for name, value in os.environ.items() if "COLOR" not in name}
            process = subprocess.Popen(
                [Path(sys.executable).with_name("harmd"), "demo", *arguments],
                cwd=tmp_path,
                env=environment | {"TMPDIR": str(tmp_path), "PYTHONUNBUFFERED": "", "COLUMNS": "80"},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def address_of(process):
    for line in process.stdout:
        if found := re.search(r"http://\S+/", line):
            return found[0]
    pytest.fail(f"the demo gave no address: {process.stderr.read()}")


def table_after(process, minutes):
    """(estimate, truth) by order and party, from the first table at or after so many simulated minutes."""
    table, reached = {}, False
    for line in process.stdout:
        if heading := re.match(r"After (\d+) simulated", line):
            reached = int(heading[1]) >= minutes
        elif reached and (cells := TABLE_ROW.match(line)):
            table[cells[1], cells[2]] = float(cells[3]), float(cells[4])
            if len(table) == 9:  # three orders of three parties
                return table
    pytest.fail(f"the demo gave no table: {process.stderr.read()}")


def test_estimates_are_near_the_truth_and_on_the_page(demo, tmp_path):
    process = demo("--port", "0")
    address = address_of(process)
    table = table_after(process, 20)
    assert ("5", "stadium") in table
    for estimate, truth in table.values():
        assert estimate == pytest.approx(truth, abs=3)

    with urlopen(address + "api/v1/rows/contribution?party=stadium&order=5&phase=all") as reply:
        stored = [round(row["share_pct"], 1) for row in json.load(reply)["rows"]]
    assert table["5", "stadium"][0] in stored
    with urlopen(address) as reply:
        assert re.search(
            r"\dth harmonic is [\d.]+ % of the fundamental. Of that, \w+ causes \d+ %", reply.read().decode()
        )

    process.terminate()
    assert process.communicate(timeout=PATIENCE_S)[1] == ""
    assert process.returncode == 0
    assert list(tmp_path.iterdir()) == []


def test_it_finds_another_port_and_stops_on_ctrl_c(demo):
    with ExitStack() as stack:
        with suppress(OSError):  # already taken
            stack.enter_context(socket.create_server(("127.0.0.1", DEFAULT_PORT)))
        process = demo()
        assert f":{DEFAULT_PORT}/" not in address_of(process)
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE_S) == 0


def test_it_stops_by_itself_when_asked(demo):
    assert demo("--port", "0", "--seconds", "0.5").wait(PATIENCE_S) == 0


def test_a_chosen_port_that_is_taken_is_an_error(demo):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        process = demo("--port", str(taken.getsockname()[1]))
        _, complaint = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 1
    assert "in use" in complaint
    assert "Traceback" not in complaint

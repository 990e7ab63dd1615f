"""The commands against simulated merging units: from a capture, and on a veth pair in a new namespace."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest

from harmd.commands.simulate import capture
from harmd.config.simulator import ServingOptions
from harmd.core.frames import PHASES
from harmd.simulator.merging_units import merging_simulation
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM, Cycling
from tests.servers import installed

pytestmark = pytest.mark.slow

HARMD = [sys.executable, "-m", "harmd"]
PAIR = "ip link add name units type veth peer name bus && ip link set units up && ip link set bus up"
HEALTH = """
import http.client
connection = http.client.HTTPConnection("127.0.0.1", 8750)
connection.request("GET", "/healthz")
print(connection.getresponse().read().decode())
"""


def run(*command, folder=None):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@contextmanager
def started(*command, folder=None, **more):
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, **more) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.communicate()


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return result


@pytest.fixture
def inside(monkeypatch):
    """What runs a command in a new network namespace, whose only links are loopback, `units` and `bus`."""
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    installed("ip", "iproute2")
    root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    script = f"{PAIR} && ip link set lo up && echo ready && exec cat"
    with started("unshare", *root, "--net", "sh", "-c", script, stdin=subprocess.PIPE) as holder:
        if holder.stdout.readline() != "ready\n":
            (pytest.fail if os.environ.get("CI") else pytest.skip)("a network namespace needs root")
        yield ["nsenter", f"--target={holder.pid}", "--net", *(root and ["--user", "--preserve-credentials"])]


@pytest.fixture
def units(inside, tmp_path):
    """They send on one end of the pair, and site.toml listens on the other."""
    site = tmp_path / "site.toml"
    with started(*inside, *HARMD, "simulate", "--interface", "units", "--write-config", site):
        text = until(lambda: site.exists() and site.read_text())
        site.write_text('state_dir = "state"\n' + text.replace('"units"', '"bus"') + "[web]\nport = 8750\n")
        yield site


def test_check_reads_the_streams_or_says_that_it_may_not(inside, units):
    checked = run(*inside, *HARMD, "check", "--config", units, "--seconds", "30")
    assert checked.returncode == 0, checked.stdout
    assert "Shares with angles will be possible" in checked.stdout
    denied = run(*inside, "setpriv", "--bounding-set=-net_raw", *HARMD, "check", "--config", units)
    assert denied.returncode == 1
    assert "CAP_NET_RAW" in denied.stdout


def test_the_daemon_reports_a_missing_interface_reloads_and_keeps_the_readings(inside, units, tmp_path):
    def health():
        return json.loads(run(*inside, sys.executable, "-c", HEALTH).stdout or "{}")

    def readings():
        return health().get("meters", {}).get("incomer", {}).get("readings", 0)

    right = units.read_text()
    units.write_text(right.replace('"bus"', '"absent"'))
    with started(*inside, *HARMD, "run", "--config", units) as daemon:
        until(lambda: "sampled-values absent: cannot listen on absent" in str(health().get("problems")))
        units.write_text(right)
        daemon.send_signal(signal.SIGHUP)
        until(lambda: readings() >= 3)
        assert "sampled-values" not in str(health()["problems"])
    assert daemon.returncode == 0
    kept = run(*HARMD, "convert", "--config", units, "--out", tmp_path / "kept.csv")
    assert kept.returncode == 0, kept.stderr
    with (tmp_path / "kept.csv").open() as file:
        volts = [float(row["v_rms"]) for row in csv.DictReader(file) if row["order"] == "1"]
    assert len(volts) >= 27
    assert volts == pytest.approx([6350] * len(volts), rel=0.05)


def test_a_simulated_capture_replays_with_no_settings(tmp_path):
    assert run(*HARMD, "simulate", "--write-capture", "a.pcap", "--duration", "8", folder=tmp_path).stdout
    replayed = run(*HARMD, "replay", "a.pcap", "--out", "out", folder=tmp_path)
    assert replayed.returncode == 0, replayed.stderr
    assert "marked as simulated" in replayed.stdout
    site = (tmp_path / "out/site.toml").read_text()
    assert all(f'meter = "{meter.name}"' in site for meter in STADIUM.meters)
    assert "nominal_kv = 11" in site


def test_a_simulated_capture_gives_shares_near_the_truth(tmp_path):
    """The loads switch ten times as often as usual, as a capture takes 100 MB a minute."""

    def hurried(load):
        is_cycling = isinstance(load.schedule, Cycling)
        return (
            replace(load, schedule=replace(load.schedule, cycle_s=load.schedule.cycle_s / 10))
            if is_cycling
            else load
        )

    site = replace(
        STADIUM, customers=tuple(replace(c, loads=tuple(map(hurried, c.loads))) for c in STADIUM.customers)
    )
    capture(ServingOptions(duration=180, write_config=tmp_path / "site.toml"), tmp_path / "a.pcap", site)
    flags = "--config", "site.toml", "--out", "out", "--hindsight"
    replayed = run(*HARMD, "replay", "a.pcap", *flags, folder=tmp_path)
    (tmp_path / "a.pcap").unlink()
    assert replayed.returncode == 0, replayed.stderr
    truth = merging_simulation(site, 1, START).truth(START + 180, 180)
    with (tmp_path / "out/contributions.csv").open() as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if row["order"] in ("5", "7") and row["party"] in truth.parties
        ]
    rows = [row for row in rows if row["phase"] not in PHASES]
    assert len(rows) == 6
    for row in rows:
        assert float(row["share_pct"]) == pytest.approx(
            truth.share_pct(row["party"], int(row["order"])), abs=1.5
        )

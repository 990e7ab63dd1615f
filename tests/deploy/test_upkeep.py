"""Backing up, restoring and upgrading, by the commands in docs/deploy.md."""

import asyncio
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.store.readings import kept_readings
from tests.daemon.conftest import replayed, site  # noqa: F401
from tests.daemon.harness import LAST_WINDOW, LENGTH_S, SIMULATION, shares, stop
from tests.released import running as released
from tests.released.test_stored import assert_kept, result_rows
from tests.servers import installed
from tests.waiting import until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
STAND_INS = ("systemctl", "chown", "uv")


def follow(heading, places, *, stop=None, start=None, backup=""):
    """Runs a section's commands with the system's folders at `places`. Returns the backup's folder.

    A stand-in waits until the test has done its work, so the commands keep their order.
    """
    installed("sqlite3", "sqlite3")
    section = (ROOT / "docs/deploy.md").read_text().partition(f"\n## {heading}\n")[2]
    script = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    system = r"/(?:var|etc)/\w+(?:/harmd|/system)?"
    script = re.sub(system, lambda found: str(places[found[0]]), script)
    head = "".join(f'{name}() {{ echo "{name} $*"; read -r _; }}\n' for name in STAND_INS)
    command = ["sh", "-euc", f'{head}{script}echo "$backup"']
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | {"backup": backup}, **pipes) as shell:
        for line in shell.stdout:
            if line.startswith(STAND_INS):
                {"systemctl stop harmd\n": stop, "systemctl start harmd\n": start}.get(line, lambda: None)()
                print(file=shell.stdin, flush=True)
    assert shell.returncode == 0
    return line.strip()


def places_for(state, etc, spare):
    return {
        "/var/lib/harmd": state,
        "/etc/harmd": etc,
        "/var/backups/harmd": spare / "backups",
        "/etc/systemd/system": spare,
    }


async def test_a_backup_of_a_running_daemon_restores_its_results_learning_and_readings(
    site,  # noqa: F811
    replayed,  # noqa: F811
    tmp_path,
):
    site.folder, site.config = tmp_path / "state", tmp_path / "etc" / "site.toml"
    site.config.parent.mkdir()
    site.configure()
    places, store = places_for(site.folder, site.config.parent, tmp_path), site.folder / "harmd.sqlite"
    first = site.launch()
    await site.burst(900)
    await until(lambda: released.sql(store, "SELECT 1 FROM contribution_live WHERE time >= ?", START + 840))
    await until(lambda: kept_until(site.folder) == START + 900)
    flowing = asyncio.create_task(
        site.burst(900, after_s=300)
    )  # again, so that nothing new depends on timing
    backup = await asyncio.to_thread(follow, "Backing up", places)
    await flowing
    session = (site.folder / "mqtt/client-id").read_text()

    def lose_all():
        stop(first)
        shutil.rmtree(site.folder)
        site.folder.mkdir()
        site.config.unlink()

    await asyncio.to_thread(follow, "Restoring", places, stop=lose_all, start=site.launch, backup=backup)
    await site.burst(LENGTH_S, after_s=900)
    stop(site.processes[-1])
    rows = released.sql(store, "SELECT * FROM contribution WHERE time <= ?", LAST_WINDOW)
    assert shares(rows) == pytest.approx(replayed, abs=0.1)
    assert (site.folder / "mqtt/client-id").read_text() == session
    for sent in SIMULATION.frames(LENGTH_S):
        assert kept_times(site.folder, sent.meter) == sent.time.tolist()


def kept_times(state, meter):
    batches = [f.time for f in kept_readings(state, STADIUM.bus.name) if f.meter == meter]
    return np.unique(np.concatenate([[], *batches])).tolist()


def kept_until(state):
    return min(max(kept_times(state, meter.name), default=0) for meter in STADIUM.meters)


def test_an_upgrade_carries_on_from_the_first_releases_state(tmp_path, mosquitto, influxdb):
    folder = released.unpack("daemon", tmp_path / "site")
    before = result_rows(released.unpack("daemon", tmp_path / "copy") / "state" / released.STORE)
    old = released.Site(folder, mosquitto, influxdb)
    (etc := tmp_path / "etc").mkdir()
    places, steps = places_for(folder / "state", etc, tmp_path), []
    backup = Path(follow("Backing up", places)) / "state" / released.STORE

    def carry_on():
        with old.running() as process:
            old.publish(released.later_messages())
            old.stop(process)
        steps.append("start")

    follow("Upgrading", places, stop=lambda: steps.append("stop"), start=carry_on)
    assert steps == ["stop", "start"]
    assert (tmp_path / "harmd.service").read_text() == (ROOT / "deploy/harmd.service").read_text()
    assert_kept(before, old.store)
    assert "afresh" not in old.log.read_text()
    closed = "SELECT status FROM contribution WHERE bus = 'angles' AND time = ?"
    assert released.sql(old.store, closed, released.NEXT_WINDOW)
    assert result_rows(backup) == before  # to go back to

"""Wrote the files beside it, with the released code. They stand for what users hold, so they never change.

From the project's root, with Mosquitto and InfluxDB installed:

    mkdir ../released && git archive 879093c harmd | tar -x -C ../released
    PYTHONPATH=$PWD/../released:$PWD .venv/bin/python -P -m tests.released.record [stores] [interface]
"""

import json
import lzma
import sqlite3
import sys
import tarfile
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from tests import servers
from tests.released.running import (
    END,
    HERE,
    JOURNALED,
    KILLED,
    START,
    STOPPED,
    STORE,
    Site,
    harmd,
    sql,
    wait_for,
)

# By name, as these are the modules of 879093c and must not follow today's.
export, schedules, simulation, stadium, substation = (
    import_module(f"harmd.simulator.{name}")
    for name in ("export", "schedules", "simulation", "stadium", "substation")
)
Detail = import_module("harmd.engine.frames").Detail
encode = import_module("harmd.sources.mqtt.payload").encode

MQTT_JOURNAL_KEPT_S = 45  # after the engine took a message

OUTPUTS = """
[mqtt]
port = 1883

[web]
port = 8430

[influx]
url = "http://127.0.0.1:8086"

[[notify]]
name = "scada"
type = "mqtt"
"""


def named(name, site, **meter):
    """With meters of its own."""
    for old in site.meters:
        site = site.with_meter(old.name, **meter)

        def renamed(party, old=old):
            own = party.meter.name == old.name
            return replace(party, meter=replace(party.meter, name=f"{name}-{old.name}")) if own else party

        site = replace(site, supply=renamed(site.supply), customers=tuple(map(renamed, site.customers)))
    return replace(site, name=name)


def substations():
    """Between them, they fill every part of a checkpoint. Few orders and phases keep the files small."""
    three = replace(stadium.STADIUM, orders=(1, 5, 7))
    one = replace(three, wiring="1-phase")
    arena, factory = one.customers
    banked = replace(factory, banks=(substation.Bank(1200, schedules.Cycling(700)),))
    silent = replace(one, orders=(1, 5), customers=(arena,))
    return [
        named("angles", three),
        named("powers", one, detail=Detail.POWERS),
        named("bank", replace(one, customers=(arena, banked))),
        named("silent", silent.with_meter("stadium-feeder", outages=((1800, KILLED - START),))),
    ]


def readings(after, until):
    simulations = [simulation.Simulation(site) for site in substations()]
    return [frames for each in simulations for frames in each.frames(until - START, after - START)]


def messages(after, until):
    """In time order, with no more digits than a meter gives."""
    found = []
    for frames in readings(after, until):
        for at, stamp in enumerate(frames.time):
            reading = json.loads(encode(frames, at), parse_float=lambda text: float(f"{float(text):.6g}"))
            found.append((stamp, f"harmd/{frames.meter}/frame", json.dumps(reading | {"time": stamp})))
    return [message[1:] for message in sorted(found)]


def buses_toml():
    return "\n".join(export.site_toml(site) for site in substations())


def pack(name, folder, *paths):
    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(HERE / f"{name}.tar.xz", "w:xz", preset=9) as archive:
        for path in paths:
            archive.add(folder / path, path, filter=anonymous)


def record_replay(folder):
    export.write_frames(folder / "frames.csv", readings(START, STOPPED))
    (folder / "site.toml").write_text(buses_toml())
    harmd("replay", "frames.csv", "--config", "site.toml", cwd=folder)
    pack("replay", folder, "site.toml", f"out/{STORE}")


def record_daemon(folder, broker, influxdb):
    meters = [meter.name for site in substations() for meter in site.meters]
    tables = [f'\n[[meter]]\nname = "{m}"\nsource = "mqtt"\ntopic = "harmd/{m}/frame"\n' for m in meters]
    (folder / "site.toml").write_text("".join([buses_toml(), *tables, OUTPUTS]))
    site = Site(folder, broker, influxdb)

    def closed(end):
        return len(sql(site.store, 'SELECT 1 FROM "window" WHERE time = ?', end)) == len(substations())

    with site.running() as process:
        site.publish(messages(START, STOPPED + 330))  # past the wait for the silent meter
        wait_for(lambda: closed(STOPPED))
        time.sleep(3)
        wait_for(lambda: not site.health()["outbox"]["pending"])
        mute = ["--bus", "bank", "--until", "2099-01-01T00:00Z", "--reason", "new bank on test"]
        harmd("mute", "-c", "site.toml", *mute, cwd=folder)
        site.stop(process)
    influxdb.kill()
    sql(site.store, "VACUUM")  # the free pages, which hold old journal entries, would double the file
    with site.running() as process, closing(sqlite3.connect(site.store)) as db:
        site.publish(messages(STOPPED + 330, JOURNALED))
        time.sleep(MQTT_JOURNAL_KEPT_S)
        db.execute("BEGIN IMMEDIATE")  # so that the last readings are in the MQTT journal alone
        site.publish(messages(JOURNALED, KILLED))
        process.kill()
        process.wait()
        db.rollback()
        pack("daemon", folder, "site.toml", "state")  # before closing, which would fold in SQLite's log
    lines = "".join(f"{topic} {payload}\n" for topic, payload in messages(KILLED, END))
    (HERE / "later.xz").write_bytes(lzma.compress(lines.encode()))


def main(wanted):
    with tempfile.TemporaryDirectory() as scratch:

        def folder():
            return Path(tempfile.mkdtemp(dir=scratch))

        if "stores" in wanted:
            record_replay(folder())
            with servers.Mosquitto(folder()) as broker, servers.InfluxDB(folder()) as influxdb:
                record_daemon(folder(), broker, influxdb)
        if "interface" in wanted:
            from tests.released import interface

            with servers.Mosquitto(folder()) as broker, servers.InfluxDB(folder()) as influxdb:
                served = interface.served(folder(), broker, influxdb)
                lines = [*interface.commands(), *interface.settings(), *interface.python()]
                lines += [*interface.csv_columns(folder()), *served]
            (HERE / "interface.txt").write_text("".join(f"{line}\n" for line in dict.fromkeys(lines)))


if __name__ == "__main__":
    main(sys.argv[1:])

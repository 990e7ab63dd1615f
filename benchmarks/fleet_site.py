"""A fleet of copies of one simulated bus: five meters, three phases, 50 orders, a reading each second."""

from dataclasses import replace
from pathlib import Path

from harmd.config import Settings
from harmd.daemon.scheduler import Scheduler
from harmd.engine.checkpoint import dump, load
from harmd.simulator import equipment
from harmd.simulator.export import site_toml
from harmd.simulator.serving import topic
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM, Cycling, Feeder, Load, Meter
from harmd.store.database import Checkpoint, Store

MILL = Load(equipment.LINEAR, 900, earthed=False), Load(equipment.LARGE_DRIVE, 700, Cycling(470, low=0.3))
OFFICES = Load(equipment.BUILDING, 800), Load(equipment.COMPUTERS, 250, Cycling(710, low=0.4))
SUBSTATION = replace(
    STADIUM,
    customers=(
        *STADIUM.customers,
        Feeder("mill", Meter("mill-feeder"), MILL),
        Feeder("offices", Meter("offices-feeder"), OFFICES),
    ),
    orders=tuple(range(1, 51)),
    period_s=1.0,
)
METERS = [meter.name for meter in SUBSTATION.meters]


def bus_names(count: int) -> list[str]:
    return [f"bus-{number:05}" for number in range(count)]


def meter_names(bus: str) -> list[str]:
    return [f"{bus}-{meter}" for meter in METERS]


def fleet_toml(buses: list[str]) -> str:
    tables = []
    for bus in buses:
        supply, *customers = (
            replace(party, meter=Meter(name))
            for party, name in zip(SUBSTATION.parties, meter_names(bus), strict=True)
        )
        substation = replace(SUBSTATION, name=bus, supply=supply, customers=tuple(customers))
        meters = [{"name": name, "source": "mqtt", "topic": topic(name)} for name in meter_names(bus)]
        tables.append(site_toml(substation, meters))
    return "\n".join(tables)


def learn(simulation: Simulation, path: Path, until_s: int) -> Checkpoint:
    """Takes the one bus through the daemon's scheduler in fast time, into a store at `path`."""
    settings = Settings(bus=[replace(SUBSTATION, name=bus_names(1)[0]).bus])
    with Store(path) as store:
        scheduler = Scheduler(settings, store, 0)
        for after_s in range(0, until_s, 60):
            now = min(after_s + 60, until_s)
            scheduler.step(simulation.frames(now, after_s), now)
            scheduler.save(every_bus=now == until_s)
        return store.checkpoint(settings.buses[0].name)


def copy_for(bus: str, checkpoint: Checkpoint) -> Checkpoint:
    """The same state under another bus's meter names, which spares learning each bus by itself."""
    state, names = load(checkpoint.snapshot), meter_names(bus)
    state.feeds = [(name, role) for name, (_, role) in zip(names, state.feeds, strict=True)]
    for name, buffer in zip(names, state.buffers, strict=True):
        buffer.times()
        buffer.readings = replace(buffer.readings, meter=name)
    return checkpoint._replace(snapshot=dump(state))

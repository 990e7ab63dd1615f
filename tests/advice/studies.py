"""Measures a simulated substation, and tells what the simulator shows."""

from dataclasses import replace

import numpy as np

from harmd.commands.stored_period import PeriodRequest
from harmd.commands.what_if import measure
from harmd.config import load_settings
from harmd.engine.engine import Engine
from harmd.simulator.export import site_toml
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE, Store
from harmd.store.provenance import record_settings

LEARNING_S, END_S = 3600, 5400
FROM = "2026-01-05T07:00"


def with_banks(*banks, site=STADIUM):
    stadium, factory = site.customers
    return replace(site, customers=(stadium, replace(factory, banks=banks)))


def record(folder, site=STADIUM, seed=1, rename=str):
    (folder / "site.toml").write_text(rename(site_toml(site)))
    settings = load_settings(folder / "site.toml")
    engine = Engine(settings.buses)
    with Store(folder / STORE_FILE) as store:
        record_settings(store, settings)
        for frames in Simulation(site, seed).frames(END_S):
            engine.feed(frames)
        store.write(engine.finish())
    return folder


def equivalents(folder):
    return measure(PeriodRequest(store=folder, start=FROM)).equivalents


def truly(site, seed, read):
    simulation = Simulation(site, seed)
    return np.mean([read(simulation.truth(START + end)) for end in range(LEARNING_S + 600, END_S + 1, 600)])


def true_thd(site, seed=1):
    return truly(site, seed, lambda truth: truth.level_pct())

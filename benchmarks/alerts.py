"""How soon alerts come, and how many are false, on the simulator: python -m benchmarks.alerts."""

import argparse
from dataclasses import replace
from typing import NamedTuple

from harmd.core.results import Alert
from harmd.engine.engine import Engine
from harmd.simulator import equipment
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM, BackgroundChange, Load, Substation, SupplyChange, Timetable

HOUR_S = 3600
DAY_S = 24 * HOUR_S
EVENT_S = 4 * HOUR_S + 250
SITE = replace(STADIUM, orders=(1, 5, 7, 11))


class Case(NamedTuple):
    site: Substation
    hours: int
    due: tuple[str, str] | None = None  # the kind and party of the one alert that should come
    at_s: float = EVENT_S  # of its cause


def with_drive(*changes: tuple[float, float]) -> Substation:
    """The factory gets a large drive, which is off until the first of the (time, level) `changes`."""
    stadium, factory = SITE.customers
    drive = Load(equipment.SMALL_DRIVE, 1200, Timetable(changes, first=0), earthed=False)
    return replace(SITE, customers=(stadium, replace(factory, loads=(*factory.loads, drive))))


def with_day_load(days: int, *more: tuple[float, float], growth: float = 1.0) -> Substation:
    """In ten-minute values. From 07:00 to 18:00 on workdays, and from the second week by `growth` a day more.

    The simulation starts on a Monday at 06:00.
    """
    changes = [
        (day * DAY_S + hour * HOUR_S, level * growth ** max(day - 6, 0))
        for day in range(days)
        for hour, level in ((1, 1), (12, 0))
        if day % 7 < 5
    ]
    return replace(with_drive(*changes, *more), period_s=600)


NIGHT_S = 3 * DAY_S + 15 * HOUR_S  # Thursday, 21:00
CASES = {
    "routine switching": Case(SITE, 48),
    "a new drive": Case(with_drive((EVENT_S, 1)), 6, ("contribution_shift", "factory")),
    "the background rises 2.5 times": Case(
        replace(SITE, events=(BackgroundChange(EVENT_S, 2.5),)), 6, ("contribution_shift", "utility")
    ),
    "a transformer is switched out": Case(
        replace(SITE, events=(SupplyChange(EVENT_S, 2),)), 6, ("impedance_change", "utility")
    ),
    "a day load runs at night": Case(
        with_day_load(4, (NIGHT_S, 1)), 90, ("contribution_shift", "factory"), NIGHT_S
    ),
    "a day load grows by 15 % a day": Case(
        with_day_load(12, growth=1.15), 288, ("contribution_shift", "factory"), 7 * DAY_S
    ),
}


def alerts_of(
    simulation: Simulation, hours: float, engine: Engine | None = None, after_h: float = 0
) -> list[Alert]:
    """With times in seconds from the simulation's start."""
    engine, alerts = engine or Engine([simulation.bus]), []
    for start_s in range(int(after_h * HOUR_S), int(hours * HOUR_S), HOUR_S // 2):
        for frames in simulation.frames(start_s + HOUR_S // 2, after_s=start_s):
            engine.feed(frames)
        alerts += engine.advance().alerts
    return [alert._replace(time=alert.time - simulation.start) for alert in alerts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    seeds = parser.parse_args().seeds
    print("| Case | Hours | Longest delay, min | False alerts |\n|---|---|---|---|")
    for name, case in CASES.items():
        delays, false = [], 0
        for seed in seeds:
            raised = [a for a in alerts_of(Simulation(case.site, seed), case.hours) if a.state == "raised"]
            if (
                case.at_s > DAY_S
            ):  # on the first day the day load is new, and ten-minute values give few pairs
                raised = [a for a in raised if a.time > DAY_S and a.kind != "stale_estimate"]
            due = [a.time - case.at_s for a in raised if (a.kind, a.party) == case.due and a.time > case.at_s]
            delays.append(min(due, default=float("inf")) / 60)
            false += len(raised) - bool(due)
        delay = f"{max(delays):.0f}" if case.due else ""
        print(f"| {name} | {case.hours * len(seeds)} | {delay} | {false} |", flush=True)


if __name__ == "__main__":
    main()

"""Times `harmd report` on a made-up store of a month and of a year: python -m benchmarks.report"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from harmd.config import Settings
from harmd.core.results import Contribution, Results, Window
from harmd.simulator.simulation import START
from harmd.simulator.substation import STADIUM
from harmd.store.folders import replay_store
from harmd.store.provenance import record_settings

PARTIES = (*(party.name for party in STADIUM.bus.parties), "unmetered")
ORDERS = ("3", "5", "7", "9", "11", "13", "17", "19", "thd")
PHASES = ("L1", "L2", "L3", "all")


def fill(folder: Path, days: int) -> None:
    chance, bus = np.random.default_rng(1), STADIUM.name
    with replay_store(folder) as store:
        record_settings(store, Settings(buses=(STADIUM.bus,)))
        for day in range(days):
            results = Results()
            for time in (START + 86400.0 * day + 600 * n for n in range(1, 145)):
                shares, level = (100 * chance.dirichlet((6, 9, 3, 1))).tolist(), float(chance.uniform(1, 3))
                results.windows.append(Window(time, bus, 100.0, 0.0, level, ""))
                results.contributions += [
                    Contribution(
                        time, bus, party, phase, order, s, s - 3, s + 3, s, s, "measured", level, 100.0
                    )
                    for party, s in zip(PARTIES, shares, strict=True)
                    for phase in PHASES
                    for order in ORDERS
                ]
            store.write(results)


def main() -> None:
    for days in (30, 365):
        with tempfile.TemporaryDirectory() as name:
            out = Path(name) / "report.html"
            fill(out.parent, days)
            command = [sys.executable, "-m", "harmd", "report", "--store", name, "--out", str(out)]
            _, status, used = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
            if status:
                sys.exit("harmd report failed")
            print(
                f"{days} days: {used.ru_utime + used.ru_stime:.1f} s of CPU, "
                f"{used.ru_maxrss / 1024:.0f} MB of memory, a file of {out.stat().st_size / 1000:.0f} kB"
            )


if __name__ == "__main__":
    main()

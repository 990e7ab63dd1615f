"""Times the table of 100 buses, and a month's CSV file and report: python -m benchmarks.buses

The stores are made up. The event loop is the one that a daemon's readings would share with the server.
"""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from benchmarks.page import longest_wait
from benchmarks.report import ORDERS, PARTIES, PHASES, fill
from harmd.config import Settings
from harmd.core.results import Compliance, Contribution, Results, Window
from harmd.logs import configure_logs
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE
from harmd.store.folders import replay_store
from harmd.web.server import serve

BUSES = 100
WEEK_WINDOWS = 1008
SHARE_WINDOWS = 6  # the table reads only the newest window's shares
DAYS = 30


def fill_fleet(folder: Path) -> Settings:
    chance, end = np.random.default_rng(1), time.time() // 600 * 600
    buses = [STADIUM.bus.model_copy(update={"name": f"bus {n}"}) for n in range(BUSES)]
    times = [end - 600 * ago for ago in reversed(range(WEEK_WINDOWS))]
    with replay_store(folder) as store:
        for name in (bus.name for bus in buses):
            shares, level = (100 * chance.dirichlet((6, 9, 3, 1))).tolist(), float(chance.uniform(1, 4))
            rows = [
                Contribution(t, name, party, phase, order, s, s - 3, s + 3, s, s, "measured", level, 100.0)
                for t in times[-SHARE_WINDOWS:]
                for party, s in zip(PARTIES, shares, strict=True)
                for phase in PHASES
                for order in ORDERS
            ]
            limit = Compliance(
                end, name, "", "IEEE 519", "voltage", "L1", "5", "weekly_p95", level, 3.0,
                "fail" if level > 3 else "pass", times[0] - 600, 100.0, "sourced", "",
            )  # fmt: skip
            windows = [Window(t, name, 100.0, 0.0, level, "") for t in times]
            live = [row._replace(time=end + 60) for row in rows if (row.time, row.phase) == (end, "all")]
            store.write(Results(windows, rows, live, compliance=[limit]))
    return Settings(buses=tuple(buses), web={"port": 0})


async def measure(what: str, settings: Settings, folder: Path, path: str, runs: int) -> None:
    waits: list[float] = []
    walls_s, cpus_s = [], []
    async with serve(settings, folder / STORE_FILE, lambda: {"status": "ok"}) as address:
        beat = asyncio.create_task(longest_wait(waits))
        for _ in range(runs):
            started, cpu, size = time.perf_counter(), time.process_time(), 0
            async with aiohttp.request("GET", address + path, raise_for_status=True) as reply:
                async for piece in reply.content.iter_any():
                    size += len(piece)
            walls_s.append(time.perf_counter() - started)
            cpus_s.append(time.process_time() - cpu)
        beat.cancel()
    print(
        f"{what}: {size / 1e6:.2f} MB in {statistics.median(walls_s):.2f} s, "
        f"with {statistics.median(cpus_s):.2f} s of the server's CPU; "
        f"the event loop waited at most {1e3 * max(waits):.0f} ms"
    )


def main() -> None:
    configure_logs("warning")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        asyncio.run(measure(f"The table of {BUSES} buses", fill_fleet(folder), folder, "?sort=-trend", 9))
        fill(folder, DAYS)
        one = Settings(buses=(STADIUM.bus,), web={"port": 0})
        asyncio.run(measure(f"{DAYS} days' shares", one, folder, "api/v1/rows/contribution?format=csv", 1))
        asyncio.run(measure(f"{DAYS} days' report", one, folder, f"report?hours={24 * DAYS}", 1))


if __name__ == "__main__":
    main()

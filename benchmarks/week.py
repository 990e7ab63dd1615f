"""A daemon for the one bus, with a week in its store: the most that the page or the limits read."""

import math
import sqlite3
from contextlib import closing
from itertools import product
from pathlib import Path

from benchmarks import one_bus
from benchmarks.one_bus import SUBSTATION, WARM_S, WINDOW_S, publish, simulate
from benchmarks.processes import Harmd
from harmd.quality.limits.percentiles import WEEK_WINDOWS
from harmd.simulator.simulation import START, Simulation
from harmd.store.database import StoreReader
from harmd.store.schema import CONTRIBUTION, INDICES, SURVEY, THEVENIN, WINDOW, quoted

MOST_ROWS = 10**6  # of one window in one table


def warm_up(daemon: Harmd, broker_port: int, speed: float = math.inf, weeks: int = 1) -> None:
    """Plays the readings up to WARM_S, and copies their window back in time."""
    daemon.wait("a subscription", lambda: daemon.logged('"subscribed"') > 0)
    publish(broker_port, simulate(Simulation(SUBSTATION), 0, WARM_S), speed)
    one_bus.wait_for_results(daemon, WARM_S)
    daemon.wait("the first assessment", lambda: assessments(daemon) > 0)
    _copy_first_window(daemon.store_path, weeks * WEEK_WINDOWS)


def assessments(daemon: Harmd) -> int:
    with StoreReader(daemon.store_path) as store:
        return store.number("SELECT count(DISTINCT time) FROM compliance")


def _copy_first_window(store_path: Path, copies: int) -> None:
    """Negative sequence numbers keep the copies out of the outbox."""
    with closing(sqlite3.connect(store_path, isolation_level=None)) as db:
        db.execute("PRAGMA synchronous = OFF")
        for table, back in product((WINDOW, CONTRIBUTION, THEVENIN, INDICES, SURVEY), range(copies, 0, -1)):
            others = quoted(name for name in table.columns if name != "time")
            db.execute(
                f'INSERT INTO "{table.name}" (seq, time, {others}) SELECT seq - ?, time - ?, {others} '
                f'FROM "{table.name}" WHERE bus = ? AND time = ?',
                (back * MOST_ROWS, back * WINDOW_S, SUBSTATION.name, START + WINDOW_S),
            )

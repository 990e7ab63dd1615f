import pytest

from harmd.store import retention
from harmd.store.cursors import Outbox
from harmd.store.database import Store
from harmd.store.schema import LIVE, TABLES, WINDOW
from tests.rows import TIME, one_of_each

DAY = retention.WINDOWS_A_DAY


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        yield opened


def fill(store, windows, start=TIME, bus="pcc"):
    results = one_of_each(start, bus)
    for window in range(1, windows):
        results.extend(one_of_each(start + 600 * window, bus))
    store.write(results)


def counts(store, bus="pcc"):
    return {table.name: len(store.rows(table, bus)) for table in TABLES}


def test_each_bus_keeps_its_last_days_however_old_they_are(store, monkeypatch):
    monkeypatch.setattr(retention, "BATCH_ROWS", 50)
    fill(store, 3 * DAY, start=6e8)
    fill(store, 3, start=3e8, bus="other")
    while retention.prune(store, "pcc", 2, 1):
        pass
    assert counts(store) == {table.name: DAY if table is LIVE else 2 * DAY for table in TABLES}
    assert store.rows(WINDOW, "pcc")[0].time == 6e8 + 86400
    assert retention.prune(store, "other", 1, 1) == 0


@pytest.mark.parametrize("jump_s", [1e8, -1e8])
def test_a_stamp_years_away_purges_nothing(store, jump_s):
    fill(store, DAY - 1)
    fill(store, 1, start=TIME + jump_s)
    assert retention.prune(store, "pcc", 1, 1) == 0


def test_rolling_windows_wait_for_their_delivery(store):
    fill(store, 2 * DAY)
    assert retention.prune(store, "pcc", 400, 1, "influx") == 0
    Outbox(store, "influx").settle(LIVE, [(1, 10), (20, 30)], {})
    assert retention.prune(store, "pcc", 400, 1, "influx") == 10


def test_points_set_aside_are_forgotten_with_their_rows(store):
    fill(store, 2 * DAY)
    outbox = Outbox(store, "influx")
    outbox.settle(WINDOW, [(1, 2 * DAY)], dict.fromkeys([1, 2, 2 * DAY], "no"))
    retention.prune(store, "pcc", 1, 1)
    assert outbox.depth().set_aside == store.number("SELECT count(*) FROM refused") == 1


def test_the_file_stops_growing(store):
    pages = []
    for day in range(12):
        fill(store, DAY, start=TIME + 86400 * day)
        retention.prune(store, "pcc", 2, 1)
        pages.append(store.number("PRAGMA page_count"))
    assert pages[-1] <= 1.1 * pages[4]

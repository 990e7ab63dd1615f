import sqlite3
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pytest

from harmd.core.errors import RunError
from harmd.core.results import Results
from harmd.store import schema
from harmd.store.database import ROWS_AT_ONCE, Checkpoint, Store, StoreReader
from harmd.store.schema import CONTRIBUTION, PAIR, TABLES, THEVENIN, WINDOW, Table
from tests.rows import TIME, contribution, one_of_each


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a store? #1.sqlite"


@pytest.fixture
def store(path):
    with Store(path) as opened:
        yield opened


def test_every_kind_of_result_has_a_table():
    assert {table.attribute for table in TABLES} == set(Results.__slots__)


def test_rows_come_back_as_they_went_in(store):
    results = one_of_each(party='O\'Neil "x"; --')
    store.write(results)
    with StoreReader(store.path) as reader:
        for table in TABLES:
            assert reader.rows(table, "pcc") == table.rows_in(results)
        assert reader.rows(PAIR, "pcc")[0].accepted is True


def test_numpy_numbers_are_stored_as_numbers(store):
    (row,) = one_of_each().thevenin
    store.write(Results(thevenin=[row._replace(order=np.int64(5), x_ohm=np.float32(3))]))
    assert store.rows(THEVENIN, "pcc", order=5) == [row]


@pytest.mark.parametrize("count", [ROWS_AT_ONCE - 1, ROWS_AT_ONCE, 2 * ROWS_AT_ONCE + 3])
def test_any_number_of_rows_is_stored_in_order_and_once(store, count):
    rows = [contribution(order=str(99 - n)) for n in range(count)]
    store.write(Results(contributions=[rows[0], rows[0]._replace(share_pct=1.0), *rows[1:-1]]))
    store.write(Results(contributions=rows))
    assert store.rows(CONTRIBUTION, "pcc") == rows


def test_a_stored_row_is_neither_repeated_nor_changed(store):
    store.write(Results(contributions=[contribution()]))
    store.write(Results(contributions=[contribution(share_pct=1.0), contribution(order="7")]))
    assert store.rows(CONTRIBUTION, "pcc") == [contribution(), contribution(order="7")]


def test_a_period_holds_its_end_and_not_its_start(store):
    for window in (2, 0, 1, 3):
        store.write(one_of_each(TIME + 600 * window))
    store.write(one_of_each(TIME + 6000, bus="other"))
    assert [row.time - TIME for row in store.rows(WINDOW, "pcc", TIME, TIME + 1200)] == [600, 1200]
    assert [row.time - TIME for row in store.rows(WINDOW, "pcc", last=2)] == [1200, 1800]
    assert store.latest_window("pcc").time == TIME + 1800
    assert store.latest_live("pcc") == one_of_each(TIME + 1800).live
    assert store.latest_window("none") is None


def test_a_full_disk_stores_neither_results_nor_their_checkpoint(store):
    store.write(Results(), {"pcc": Checkpoint(1.0, b"old")})
    with store.transaction() as db:
        db.execute("PRAGMA max_page_count = 1")  # no more than it has now
    with pytest.raises(RunError, match="Free some space"):
        store.write(one_of_each(), {"pcc": Checkpoint(2.0, bytes(10**6))})
    assert store.checkpoint("pcc") == (1.0, b"old")
    assert store.latest_window("pcc") is None


def test_the_reader_creates_nothing(path):
    with pytest.raises(RunError, match="a store"):
        StoreReader(path)
    assert not path.exists()


@pytest.mark.parametrize("opener", [Store, StoreReader])
@pytest.mark.parametrize(
    ("change", "message"),
    [("PRAGMA user_version = 999", "Upgrade harmd"), ("PRAGMA application_id = 7", "not a harmd store")],
)
def test_a_newer_or_foreign_database_is_refused_untouched(path, opener, change, message):
    Store(path).close()
    with closing(sqlite3.connect(path)) as db:
        db.execute(change)
    before = path.read_bytes()
    with pytest.raises(RunError, match=message):
        opener(path)
    assert path.read_bytes() == before


def test_a_damaged_file_is_named_and_kept(path):
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(RunError, match="backup"):
        Store(path)
    assert path.read_bytes() == b"not a database" * 100


def test_an_older_format_is_migrated_once(store, monkeypatch):
    store.write(one_of_each())
    monkeypatch.setitem(
        schema.MIGRATIONS,
        schema.FORMAT_VERSION,
        lambda db: db.execute("UPDATE window SET flagged_s = flagged_s + 1"),
    )
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    Store(store.path).close()
    with Store(store.path) as upgraded:
        assert upgraded.latest_window("pcc").flagged_s == 1


def test_a_new_column_reads_as_its_default_in_old_rows(store, monkeypatch):
    class Wider(NamedTuple):
        time: float
        bus: str
        weather: str = "it's unknown"

    wider, expected = Table("window", "windows", Wider, ()), [Wider(TIME, "pcc")]
    store.write(one_of_each())
    assert store.rows(wider, "pcc") == expected
    monkeypatch.setattr(schema, "TABLES", [wider])
    with Store(store.path) as upgraded:
        assert upgraded.rows(wider, "pcc", weather="it's unknown") == expected


def test_damage_deep_in_the_file_is_found_before_anything_is_written(path):
    with Store(path) as store:
        store.write(Results(contributions=[contribution(TIME + n) for n in range(2000)]))
    damaged = path.read_bytes()[:-40960] + b"\xa5" * 40960
    path.write_bytes(damaged)
    with pytest.raises(RunError, match="backup"):
        Store(path)
    assert path.read_bytes() == damaged


def test_a_window_worked_out_again_is_not_mixed_into_the_stored_one(store):
    store.write(one_of_each())
    store.write(one_of_each(party="renamed"))
    assert store.rows(CONTRIBUTION, "pcc") == one_of_each().contributions
    assert store.rows(THEVENIN, "pcc") == one_of_each().thevenin

"""The store that a replay leaves beside its CSV files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harmd.errors import InputError
from harmd.sinks import schema
from harmd.sinks.store import STORE_FILE, Store, StoreReader
from harmd.sinks.whole_files import replacing


class BulkStore(Store):
    """A new store that is thrown away if the replay fails, and so needs no journal."""

    def _prepare(self, version: int) -> None:
        self._db.execute("PRAGMA journal_mode = OFF")
        self._db.execute("PRAGMA synchronous = OFF")
        with self.transaction() as db:
            schema.upgrade(db, version)


@contextmanager
def replay_store(folder: Path) -> Iterator[BulkStore]:
    """An earlier replay's store is replaced only if all goes well, and a daemon's never."""
    with replacing(folder / STORE_FILE) as part:
        _refuse_a_daemons(folder / STORE_FILE)
        part.unlink(missing_ok=True)
        with BulkStore(part) as store:
            yield store


def _refuse_a_daemons(path: Path) -> None:
    """A daemon leaves a lock file beside its store, and checkpoints in it."""
    if not path.exists():
        return
    if not path.with_suffix(".lock").exists():
        with StoreReader(path) as store:
            if not path.stat().st_size or not store.number("SELECT count(*) FROM checkpoint"):
                return
    raise InputError(
        f"{path}: this is a daemon's store, which a replay would replace. Choose another folder with --out."
    )

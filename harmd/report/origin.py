"""What a report's figures were worked out from, as a checksum, and the commands that work them out again.

A customer's copy has no file's name and no option for reading the files, as any may name another customer.
"""

import hashlib
import shlex
from collections.abc import Sequence
from operator import itemgetter
from typing import Literal, NamedTuple

import msgspec

from harmd.clock import iso
from harmd.report.archive import Archive, Provenance
from harmd.report.period import Period
from harmd.report.sections import Scope
from harmd.store.provenance import FileChecksum, recorded_origin
from harmd.store.schema import SURVEY

AGAIN = "again"  # the folder that the commands write to, so that they replace nothing


class DataTrail(NamedTuple):
    made_by: Literal["replay", "restate", "daemon", "unknown"]
    sha256: str  # of the input files if there are any, or else of the stored rows
    file_count: int
    files: Sequence[FileChecksum]  # those that may be named
    commands: list[str]


def data_trail(scope: Scope, records: Sequence[Provenance]) -> DataTrail:
    archive, customer = scope.archive, scope.audience.customer
    origin = recorded_origin(records[-1].settings) if records else None
    copy = ("--customer", customer) if customer else ()
    report = command_on(scope, "report", "--store", AGAIN, "--zone", scope.zone.key, *copy)
    if origin and origin.files:
        hindsight = ["--hindsight"] * bool(records[-1].settings.get("hindsight"))
        given = ["FILES", "--config", "site.toml"] if customer else origin.arguments
        replay = shlex.join(["harmd", "replay", *given, *hindsight, "--out", AGAIN])
        named = () if customer else origin.files
        return DataTrail("replay", _of_files(origin.files), len(origin.files), named, [replay, report])
    sha256 = _of_rows(archive, scope.bus.name, scope.period)
    if origin is None and not archive.number("SELECT count(*) FROM checkpoint"):
        return DataTrail("unknown", sha256, 0, (), [])
    restate = command_on(scope, "restate", "--config", "site.toml", "--out", AGAIN)
    return DataTrail("restate" if origin else "daemon", sha256, 0, (), [restate, report])


def command_on(scope: Scope, command: str, *options: str) -> str:
    """For the scope's bus and period, quoted for a POSIX shell."""
    period = ("--from", iso(scope.period.start), "--to", iso(scope.period.end))
    return shlex.join(["harmd", command, *options, "--bus", scope.bus.name, *period])


def _of_files(files: Sequence[FileChecksum]) -> str:
    """One file's own. Of several, that of their checksums, sorted, with one on each line."""
    if len(files) == 1:
        return files[0].sha256
    return hashlib.sha256("".join(sorted(f"{file.sha256}\n" for file in files)).encode()).hexdigest()


def _of_rows(archive: Archive, bus: str, period: Period) -> str:
    """Of the spectra and the shares. Columns are picked by name, so a new one changes no checksum."""
    digest = hashlib.sha256()
    for windows in archive.window_batches(bus, period):
        times = [window.time for window in windows]
        surveys = archive.rows(SURVEY, bus, times[0] - 1, times[-1])
        spectra = sorted((row.time, row.party, row.spectrum) for row in surveys)
        shares = sorted(archive.overall_shares(bus, times, None), key=itemgetter(0, 1, 2))
        digest.update(msgspec.msgpack.encode((times, spectra, shares)))
    return digest.hexdigest()

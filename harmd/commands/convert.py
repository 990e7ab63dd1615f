"""`harmd convert`: a recording or the kept readings as a file of readings, with every digit for `replay`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import typer

from harmd.clock import iso
from harmd.config import Settings, load_settings
from harmd.config.meters import Hookup
from harmd.config.settings import LogSettings
from harmd.core.csv_text import as_text, quoted
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, Detail, Flag
from harmd.core.wording import did_you_mean
from harmd.logs import configure_logs
from harmd.report.period import asked_moments
from harmd.sources.correction import meter_hookups
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.files.rows import Rows, to_rows
from harmd.store.readings import kept_period, kept_readings
from harmd.whole_files import replacing

_NUMBERS = {  # each column's field of a row, and the detail that it belongs to
    "v_rms": ("v_rms", None),
    "v_deg": ("first", Detail.PHASORS),
    "i_rms": ("i_rms", None),
    "i_deg": ("second", Detail.PHASORS),
    "p_w": ("first", Detail.POWERS),
    "q_var": ("second", Detail.POWERS),
}


def run_convert(paths: Sequence[Path], config: Path | None, out: Path, flags: Mapping[str, Any]) -> None:
    """`flags` are the fields of ReadOptions."""
    settings = None if config is None else load_settings(config)
    log = settings.log if settings else LogSettings()
    configure_logs(log.level, log.format)
    for note in convert_files(paths, settings, out, ReadOptions(**flags)):
        typer.echo(note)


def run_convert_kept(
    config: Path | None, out: Path, bus: str | None, start: str | None, end: str | None
) -> None:
    if config is None:
        raise InputError("give the files to convert, or --config for the readings that the daemon has kept.")
    settings = load_settings(config)
    configure_logs(settings.log.level, settings.log.format)
    for note in convert_kept(settings, out, bus, start, end):
        typer.echo(note)


def convert_kept(
    settings: Settings, out: Path, bus: str | None = None, start: str | None = None, end: str | None = None
) -> list[str]:
    """The kept readings of one bus or of all, as the meters gave and stamped them. Returns the notes."""
    names = [each.name for each in settings.buses]
    if bus is not None and bus not in names:
        hint = did_you_mean(bus, names) or f" Use one of: {', '.join(names)}."
        raise InputError(f'--bus: there is no bus "{bus}" in these settings.{hint}')
    names = names if bus is None else [bus]
    period = asked_moments(start, end, ZoneInfo(settings.time_zone))
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is not a file. Choose another with --out.")
    meters: list[str] = []
    with replacing(out) as part, _created(part, out) as file:
        rows = _kept_rows(settings.state_dir, names, period, meters)
        if not (count := _write(rows, lambda: Detail, meters, file)):
            raise InputError(_none_kept(settings.state_dir, names))
    live, replayed = (meter_hookups(settings, live=live) for live in (True, False))
    notes = [
        f'meter "{meter}": `replay` reads no profile, so copy its hookup to the [[meter]]'
        for meter in meters
        if live.get(meter, Hookup()).stated() != replayed.get(meter, Hookup()).stated()
    ]
    return [*notes, f"{count:,} rows are in {out}"]


def _kept_rows(
    state_dir: Path, buses: Sequence[str], period: tuple[float, float], meters: list[str]
) -> Iterator[Rows]:
    """It adds to `meters` as they come. One that several buses read is taken from the first."""
    owners: dict[str, str] = {}
    for bus in buses:
        for frames in kept_readings(state_dir, bus, *period):
            if frames.meter not in owners:
                meters.append(frames.meter)
            if owners.setdefault(frames.meter, bus) == bus:
                yield to_rows(frames, meters.index(frames.meter))


def _none_kept(state_dir: Path, buses: Sequence[str]) -> str:
    if not (spans := [span for bus in buses if (span := kept_period(state_dir, bus))]):
        return f"{state_dir}: no readings are kept. Check state_dir and retention.readings_days."
    first, last = iso(min(span[0] for span in spans)), iso(max(span[1] for span in spans))
    return f"{state_dir}: the kept readings run from {first} to {last}. Change --from or --to."


def convert_files(
    paths: Sequence[Path], settings: Settings | None, out: Path, options: ReadOptions
) -> list[str]:
    """Replaces `out` only when all went well. Returns what a person should know."""
    context = Context(settings, options)
    recording = Recording(paths, context, out.parent)
    if out.exists() and (not out.is_file() or any(map(out.samefile, recording.paths))):
        raise InputError(f"{out}: is one of the recordings, or is not a file. Choose another with --out.")
    with replacing(out) as part, _created(part, out) as file:
        count = _write(recording.rows(), lambda: recording.details, context.meters, file)
    return [*recording.notes(), f"{count:,} rows are in {out}"]


def _created(part: Path, out: Path) -> BinaryIO:
    try:
        part.parent.mkdir(parents=True, exist_ok=True)
        return part.open("wb")
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}. Choose another with --out.") from None


def _write(
    blocks: Iterable[Rows], details: Callable[[], Iterable[Detail]], meters: list[str], file: BinaryIO
) -> int:
    """The `details`, which decide the columns, are asked for once the first block is read."""
    count, names = 0, list[str]()
    for rows in blocks:
        if not names:
            names = [name for name, (_, detail) in _NUMBERS.items() if detail in (None, *details())]
            file.write(",".join(["time,meter,phase,order", *names, "flag\n"]).encode())
        cells = [
            _times(rows),
            pa.array(map(_meter_cell, meters)).take(rows["meter"].astype(np.int64)),
            pa.array(PHASES).take(rows["phase"].astype(np.int64)),
            pa.array(rows["order"].astype(np.int64)).cast(pa.string()),
            *(_numbers(rows, *_NUMBERS[name]) for name in names),
            pa.array(["\n", "1\n"]).take((rows["flags"] & Flag.EVENT).astype(np.int64)),
        ]
        file.write("".join(pc.binary_join_element_wise(*cells, ",").to_pylist()).encode())
        count += len(rows)
    return count


def _times(rows: Rows) -> Any:
    micros, places = np.unique(np.round(rows["time"] * 1e6).astype("datetime64[us]"), return_inverse=True)
    texts = (text.removesuffix("000").removesuffix(".000") + "Z" for text in micros.astype(str).tolist())
    return pa.array(texts, pa.string()).take(places)


def _numbers(rows: Rows, field: str, detail: Detail | None) -> Any:
    values = rows[field].copy() if detail is None else np.where(rows["detail"] == detail, rows[field], np.nan)
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")


def _meter_cell(meter: str) -> str:
    text = as_text(meter)
    return quoted(text) if set(text) & set(',;|\t"') else text

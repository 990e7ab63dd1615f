"""`harmd convert`: any recording as a file of readings, with every digit that `replay` would use."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import typer

from harmd.config import Settings, load_settings
from harmd.config.settings import LogSettings
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, Detail, Flag
from harmd.logs import configure_logs
from harmd.sinks.csv_files import as_text, quoted
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.files.rows import Rows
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


def convert_files(
    paths: Sequence[Path], settings: Settings | None, out: Path, options: ReadOptions
) -> list[str]:
    """Replaces `out` only when all went well. Returns what a person should know."""
    context = Context(settings, options)
    recording = Recording(paths, context, out.parent)
    if out.exists() and (not out.is_file() or any(out.samefile(path) for path in paths)):
        raise InputError(f"{out}: is one of the recordings, or is not a file. Choose another with --out.")
    with replacing(out) as part, _created(part, out) as file:
        count = _write(recording, context.meters, file)
    return [*recording.notes(), f"{count:,} rows are in {out}"]


def _created(part: Path, out: Path) -> BinaryIO:
    try:
        part.parent.mkdir(parents=True, exist_ok=True)
        return part.open("wb")
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}. Choose another with --out.") from None


def _write(recording: Recording, meters: list[str], file: BinaryIO) -> int:
    count, names = 0, list[str]()
    for rows in recording.rows():
        if not names:
            names = [name for name, (_, detail) in _NUMBERS.items() if detail in (None, *recording.details)]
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

"""A simulation as files to try `harmd replay` on: its readings, and the site.toml that describes it."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain, product
from pathlib import Path

import numpy as np

from harmd.clock import iso
from harmd.config.writing import TomlTable, toml_table
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, Detail, Flag, Frames
from harmd.simulator.substation import Substation

CONFIG_HEADER = "# Written by `harmd simulate`, which replaces this file while this line is here.\n"
COLUMNS = {
    Detail.PHASORS: ("v_rms", "v_deg", "i_rms", "i_deg"),
    Detail.POWERS: ("v_rms", "i_rms", "p_w", "q_var"),
    Detail.MAGNITUDES: ("v_rms", "i_rms"),
}


def write_frames(path: Path, batches: Iterable[Frames]) -> None:
    """Write readings in time order, as `harmd replay` takes them."""
    batches = list(batches)
    columns = list(dict.fromkeys(chain.from_iterable(COLUMNS[frames.detail] for frames in batches)))
    readings = sorted((time, b, r) for b, frames in enumerate(batches) for r, time in enumerate(frames.time))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "meter", "phase", "order", *columns, "flag"])
        for _, batch, reading in readings:
            writer.writerows(_rows(batches[batch], reading, columns))


def site_toml(substation: Substation, meters: Iterable[TomlTable] = (), mqtt: TomlTable | None = None) -> str:
    """The substation's bus, which is all that `harmd replay` needs, then any [[meter]] and [mqtt] tables."""
    bus = substation.bus
    tables = [toml_table("[[bus]]", bus.model_dump(exclude={"parties"}, exclude_none=True))]
    tables += [toml_table("[[bus.party]]", party.model_dump(exclude_none=True)) for party in bus.parties]
    tables += [toml_table("[[meter]]", meter) for meter in meters]
    return "\n".join([*tables, toml_table("[mqtt]", mqtt)] if mqtt else tables)


def write_config(path: Path, text: str) -> None:
    """Replaces only a file that it wrote."""
    try:
        if path.is_file() and not path.read_bytes().startswith(CONFIG_HEADER.strip().encode()):
            raise InputError(
                f"{path}: it exists, and `harmd simulate` did not write it. Choose another name."
            )
        path.write_text(f"{CONFIG_HEADER}\n{text}", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None


def _rows(frames: Frames, reading: int, columns: list[str]) -> Iterator[tuple[object, ...]]:
    voltage, current = frames.voltage[reading], frames.current[reading]
    values = {"v_rms": np.abs(voltage), "i_rms": np.abs(current)}
    if frames.detail is Detail.PHASORS:
        values |= {"v_deg": np.angle(voltage, deg=True), "i_deg": np.angle(current, deg=True)}
    if frames.power is not None:
        values |= {"p_w": frames.power[reading].real, "q_var": frames.power[reading].imag}
    blank = [""] * voltage.size
    cells = [[f"{x:.7g}" for x in values[c].ravel().tolist()] if c in values else blank for c in columns]
    time, flag = iso(float(frames.time[reading])), int(bool(frames.flags[reading] & Flag.EVENT))
    for channel, *row in zip(product(PHASES[: len(voltage)], frames.orders.tolist()), *cells, strict=True):
        yield time, frames.meter, *channel, *row, flag

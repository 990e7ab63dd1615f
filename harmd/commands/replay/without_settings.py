"""A replay with no --config: the site is inferred from a sample of the recording, and written to edit."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import typer
from pydantic import TypeAdapter, ValidationError

from harmd.commands.replay.engine_process import EngineProcess
from harmd.commands.replay.files import MetersMissedError, replay_files
from harmd.commands.replay.inputs import as_flags
from harmd.config import load_settings
from harmd.config.inference import Given, InferredBus, Readings, infer_site
from harmd.config.settings import LogSettings
from harmd.config.writing import assumptions, commented_site, is_unedited
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.core.site import Name
from harmd.logs import configure_logs
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.files.context import DEFAULT_METER, listed
from harmd.whole_files import replacing

SITE_FILES = ("site.toml", "site-assumed.toml")  # the second, where the user has edited the first
SAMPLE_ROWS = 500_000  # of each file: 40 minutes of four meters with 50 orders every 3 s
KEPT_VALUES = 2_000_000  # 64 MB of phasors, after the last meter has appeared


def replay_without_settings(
    paths: Sequence[Path],
    given: Given,
    out: Path,
    options: ReadOptions,
    apart: EngineProcess | None,
    hindsight: bool,
) -> None:
    site = _place_for_site(out)
    flags = [f"--{key.replace('_', '-')} {value}" for key, value in vars(options).items() if value]
    again = " ".join([f"--config {site}", *flags, *(["--hindsight"] if hindsight else [])])

    def replay(buses: list[InferredBus], process: EngineProcess | None) -> None:
        heading = f"What `harmd replay` assumed. Correct what is wrong, and replay with: {again}"
        with replacing(site) as part:
            part.write_bytes(commented_site(buses, heading).encode(errors="replace"))
            settings = load_settings(part)
            configure_logs(settings.log.level, settings.log.format)
            replay_files(
                paths,
                settings,
                out,
                options,
                process,
                hindsight,
                every_meter=True,
                site_flags=as_flags(vars(given)),
            )
        typer.echo("\n".join(["", *assumptions(buses)]))
        if site.name != SITE_FILES[0]:
            typer.echo(f"{out / SITE_FILES[0]} is yours: it was kept, and not used. Use it with --config.")
        typer.echo(f"That is written in {site}. To change it, edit the file and replay with {again}")

    def infer(most_rows: int | None) -> list[InferredBus]:
        configure_logs("error", LogSettings().format)  # the replay itself reports malformed rows
        return _infer(lambda by_file: _Sample(paths, options, out, most_rows, by_file), given) or infer(None)

    try:
        replay(infer(SAMPLE_ROWS), apart)
    except MetersMissedError:
        replay(infer(None), None)


def _place_for_site(out: Path) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path in (out / name for name in SITE_FILES):
            if not path.exists() or is_unedited(path.read_bytes().decode(errors="replace")):
                return path
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Choose another folder with --out.") from None
    raise InputError(f"{path}: has been edited. Give it with --config, or choose another folder with --out.")


class _Sample(Context):
    """The first readings of each file, and what their readers found out on the way.

    With `by_file`, each file that names no meter is a meter of its own, and is listed in `unnamed`.
    """

    def __init__(
        self, paths: Sequence[Path], options: ReadOptions, out: Path, most_rows: int | None, by_file: bool
    ) -> None:
        super().__init__(None, options)
        self.unnamed: dict[str, Path] = {}
        self.readings: dict[str, list[Frames]] = defaultdict(list)
        self.spans: dict[str, tuple[float, float]] = {}
        self._by_file, self._in_percent = by_file, set[str]()
        recording, kept = Recording(paths, self, out, most_rows=most_rows), 0
        for batches in recording:
            kept = kept if all(frames.meter in self.spans for frames in batches) else 0
            for frames in batches:
                self.spans[frames.meter] = self.spans.get(frames.meter, frames.time)[0], frames.time[-1]
                if kept < KEPT_VALUES:
                    self.readings[frames.meter].append(frames)
            kept += sum(frames.voltage.size for frames in batches)
        self.is_partial = recording.is_partial
        for meter in self._in_percent & set(self.readings):
            self.readings[meter] = [
                replace(f, voltage=np.where(f.orders == 1, np.nan, f.voltage)) for f in self.readings[meter]
            ]

    def meter_for(self, path: Path, named: str | None = None) -> str:
        if named or self.options.meter or not self._by_file:
            return super().meter_for(path, named)
        self.unnamed[str(path)] = path
        return str(path)

    def voltage_without_site(self, meter: str) -> float:
        self._in_percent.add(meter)
        return 1.0

    def are_two_meters(self, one: str, other: str) -> bool:
        """Two files are, if they give one channel different values over the same time."""
        first, last = (
            np.max([self.spans[one], self.spans[other]], 0)[0],
            min(self.spans[one][1], self.spans[other][1]),
        )
        if first > last or {one, other} & set(self.relative_spans):
            return False
        ours, theirs = (_channel_means(self.readings[meter], first, last) for meter in (one, other))
        return any(not np.isclose(ours[key], theirs[key], rtol=1e-6, atol=0) for key in ours.keys() & theirs)


def _channel_means(batches: Sequence[Frames], first: float, last: float) -> dict[tuple[int, ...], float]:
    """By quantity, phase and order, over the first batch that reaches into the span, or else past it."""
    frames = next((f for f in batches if f.time[-1] >= first), batches[-1])
    inside = (frames.time >= first) & (frames.time <= last)
    frames = frames[inside] if inside.any() else frames
    values = np.abs([frames.voltage, frames.current])
    return {
        (quantity, phase, int(frames.orders[at])): float(np.nanmean(values[quantity, :, phase, at]))
        for quantity, phase, at in np.argwhere(np.isfinite(values).any(axis=1)).tolist()
    }


def _infer(read: Callable[[bool], _Sample], given: Given) -> list[InferredBus]:
    """Empty where the rest of the files may settle what the sample does not."""
    sample = read(True)
    files = [meter for meter in sample.unnamed if meter in sample.readings]
    apart = {pair: sample.are_two_meters(*pair) for pair in combinations(files, 2)}
    if sample.is_partial and not all(apart.values()):
        return []
    names = {meter: path.stem.strip() for meter, path in sample.unnamed.items()}
    if any(apart.values()):
        if not all(apart.values()) or len({names[meter].casefold() for meter in files}) < len(files):
            raise InputError(
                f"{listed(files)}: name no meter, and are of several, as some overlap in time. Make one file "
                "for each with `harmd convert FILE... --meter NAME --out NAME.csv`, and replay those."
            )
    elif len(sample.unnamed) > 1:
        sample = read(False)
    elif len(sample.readings) == 1:
        names = dict.fromkeys(names, DEFAULT_METER)
    readings: Readings = {_checked(names.get(m, m)): batches for m, batches in sample.readings.items()}
    between_lines = {names.get(meter, meter) for meter in sample.between_lines}
    try:
        buses = infer_site(readings, given, sample.frequencies_hz, between_lines)
    except InputError:
        if sample.is_partial:
            return []
        raise
    return [] if sample.is_partial and len(buses) > 1 else buses


def _checked(meter: str) -> str:
    try:
        return TypeAdapter[str](Name).validate_python(meter)
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"Meter {meter[:120]!r}: {cause}. Rename it.") from None

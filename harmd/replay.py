"""The engine between a recording and result files."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from harmd.config import Settings
from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.sinks.csv_files import csv_files
from harmd.sinks.summary import Summary
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.files import Recording


def replay_files(paths: Sequence[Path], settings: Settings, out: Path) -> None:
    """Writes the result files into `out`, and prints who causes what."""
    terminal = Console(stderr=True)
    bar = Progress(console=terminal, transient=True, disable=not terminal.is_terminal)
    task = bar.add_task("Replaying", total=1)
    recording = Recording(paths, settings.party_meters, out, lambda done: bar.update(task, completed=done))
    hookups = meter_hookups(settings, live=False)
    corrected = ([correct(frames, hookups.get(frames.meter)) for frames in batches] for batches in recording)
    engine = Engine(settings.buses, settings.accuracy, settings.engine, thresholds=settings.alerts)
    summary = Summary([bus.name for bus in settings.buses])
    dropped: Counter[str] = Counter()
    with csv_files(out) as write, bar:
        for results in _work_through(corrected, engine, dropped):
            write(results)
            summary.add(results)

    console = Console()
    summary.show(console)
    drops = [f"Readings dropped ({reason}): {number:,}." for reason, number in dropped.items() if number]
    for note in (*recording.notes(), *drops, f"The results are in {out}"):
        console.print(Text(note), soft_wrap=True)


def _work_through(
    recording: Iterable[list[Frames]], engine: Engine, dropped: Counter[str]
) -> Iterator[Results]:
    for batches in recording:
        for frames in batches:
            dropped.update(engine.feed(frames))
        yield engine.advance()
    yield engine.finish()

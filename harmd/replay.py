"""The engine between a recording and result files."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from harmd.config import Settings
from harmd.engine.engine import Engine
from harmd.engine.frames import Frames
from harmd.engine.results import Results
from harmd.report import document
from harmd.report.archive import Archive
from harmd.report.terminal import summary
from harmd.sinks.csv_files import csv_files
from harmd.sinks.provenance import record_settings
from harmd.sinks.replay_store import replay_store
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.files import Context, ReadOptions, Recording

REPORT_FILE = "report.html"


def replay_files(
    paths: Sequence[Path], settings: Settings, out: Path, options: ReadOptions | None = None
) -> None:
    """Writes the result files, a store and a report into `out`, and prints who causes what."""
    terminal = Console(stderr=True)
    bar = Progress(console=terminal, transient=True, disable=not terminal.is_terminal)
    task = bar.add_task("Replaying", total=1)
    recording = Recording(
        paths, Context(settings, options), out, lambda done: bar.update(task, completed=done)
    )
    hookups = meter_hookups(settings, live=False)
    corrected = ([correct(frames, hookups.get(frames.meter)) for frames in batches] for batches in recording)
    engine = Engine(settings.buses, settings.accuracy, settings.engine, thresholds=settings.alerts)
    dropped: Counter[str] = Counter()
    with csv_files(out) as write, replay_store(out) as store, bar:
        record_settings(store, settings)
        for results in _work_through(corrected, engine, dropped):
            write(results)
            store.add(results)
        html, printout = _conclusions(store.path, settings)
    document.save(html, out / REPORT_FILE)

    console = Console()
    for item in printout:
        console.print(item)
    drops = [f"Readings dropped ({reason}): {number:,}." for reason, number in dropped.items() if number]
    for note in (*recording.notes(), *drops, f"The results and {REPORT_FILE} are in {out}"):
        console.print(Text(note), soft_wrap=True)


def _conclusions(store_path: Path, settings: Settings) -> tuple[str, list[Text | Table]]:
    """The report on every bus, and the summary for the terminal."""
    zone, parts, without_results, printout = ZoneInfo(settings.time_zone), [], [], []
    with Archive(store_path) as archive:
        for bus in settings.buses:
            if period := archive.stored_period(bus.name):
                parts.append(document.gather(archive, bus.name, period, zone, None, bus))
            else:
                without_results.append(bus.name)
            printout += summary(archive, bus.name, parts[-1].digest if period else None)
        return document.render(parts, zone, without_results), printout


def _work_through(
    recording: Iterable[list[Frames]], engine: Engine, dropped: Counter[str]
) -> Iterator[Results]:
    for batches in recording:
        for frames in batches:
            dropped.update(engine.feed(frames))
        yield engine.advance()
    yield engine.finish()

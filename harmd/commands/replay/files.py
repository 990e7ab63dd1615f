"""From a recording, through the engine, to result files, a store and a report."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from harmd.clock import utc_offset_s
from harmd.commands.replay.engine_process import EngineProcess, Outcome, work_through
from harmd.commands.replay.inputs import as_flags, origin_of
from harmd.config import Settings
from harmd.config.alerts import quoted_limits
from harmd.config.standards import standards_for
from harmd.core.frames import Frames
from harmd.core.results import Compliance, Results
from harmd.core.site import Thresholds
from harmd.engine.alerts.clocks import RecordedClocks
from harmd.engine.engine import Engine
from harmd.quality.classical import Flow
from harmd.quality.indices import index_rows
from harmd.report import compliance, document
from harmd.report.archive import Archive
from harmd.report.terminal import limits_summary, summary, without_shares
from harmd.sinks.csv_files import csv_files, write_tables
from harmd.sources.correction import correct, meter_hookups
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.files.recording import OutOfOrderError
from harmd.store.folders import replay_store
from harmd.store.provenance import Converted, Origin, record_origin, record_settings
from harmd.whole_files import save

REPORT_FILE = "report.html"


class MetersMissedError(Exception):
    """The recording has a meter that the sample, from which the site was inferred, did not."""


def replay_files(
    paths: Sequence[Path],
    settings: Settings,
    out: Path,
    options: ReadOptions | None = None,
    apart: EngineProcess | None = None,
    hindsight: bool = False,
    every_meter: bool = False,
    site_flags: Sequence[str] = ("--config", "site.toml"),
) -> None:
    """Writes the result files, a store and a report into `out`, and prints who causes what.

    The engine runs in this process, unless it is given one `apart`. With `every_meter`, a meter that no
    party reads raises MetersMissedError, and nothing is written. `site_flags` are those that gave the
    settings, for the report to repeat.
    """
    replay = partial(_replay, paths, settings, out, options, hindsight, every_meter, site_flags)
    if not apart:
        replay(work_through, while_reading=False)
        return
    try:
        replay(apart.work_through, while_reading=len(paths) == 1)
    except OutOfOrderError:
        apart.close()
        with EngineProcess() as afresh:
            replay(afresh.work_through, while_reading=False)


def _replay(
    paths: Sequence[Path],
    settings: Settings,
    out: Path,
    options: ReadOptions | None,
    hindsight: bool,
    every_meter: bool,
    site_flags: Sequence[str],
    work: Callable[[Callable[[], Engine], Iterable[list[Frames]], Path | None], Iterable[Outcome]],
    while_reading: bool,
) -> None:
    bar = progress_bar()
    task = bar.add_task("Replaying", total=1)
    context = Context(settings, options)
    recording = Recording(paths, context, out, lambda done: bar.update(task, completed=done))
    hookups = meter_hookups(settings, live=False)
    stretches = recording.while_reading() if while_reading else recording
    clocks, wrong_clocks = RecordedClocks(), Results()

    def corrected() -> Iterator[list[Frames]]:
        for batches in stretches:
            if every_meter and context.tally.other_meters:
                raise MetersMissedError
            yield [correct(frames, hookups.get(frames.meter)) for frames in batches]

    def outcomes() -> Iterator[Outcome]:
        yield from work(engine_maker(settings), clocks.passing(corrected()), out if hindsight else None)
        wrong_clocks.alerts += clocks.alerts(settings.buses)
        yield wrong_clocks, Counter()

    def notes() -> list[str]:
        return [*recording.notes(), *(f"{alert.message}." for alert in wrong_clocks.alerts)]

    flags = [*site_flags, *as_flags(vars(context.options))]
    origin = partial(origin_of, paths, recording.paths, flags)
    write_results(outcomes(), settings, out, hindsight, bar, notes, origin=origin)


def progress_bar() -> Progress:
    terminal = Console(stderr=True)
    return Progress(console=terminal, transient=True, disable=not terminal.is_terminal)


def write_results(
    outcomes: Iterable[Outcome],
    settings: Settings,
    out: Path,
    hindsight: bool,
    bar: Progress,
    notes: Callable[[], Iterable[str]],
    converted: Converted | None = None,
    origin: Callable[[], Origin] = Origin,
) -> None:
    """The files, the store, the report and the printout. `notes` is asked once all has been read."""
    settings.report.embedded_logo()  # a logo that will not do is refused before the work, and not after it
    dropped: Counter[str] = Counter()
    with csv_files(out) as write, replay_store(out) as store, bar, ThreadPoolExecutor(1) as aside:
        checksums = aside.submit(origin)
        record_settings(store, settings, hindsight, converted)

        def keep(results: Results) -> None:
            results.indices += index_rows(results.surveys, settings.buses)
            write(results)
            store.write(results)

        for results, lost in outcomes:
            dropped += lost
            keep(results)
        record_origin(store, checksums.result())
        rows, limits = _limits(store.path, settings, keep)
        html, printout = _conclusions(store.path, settings, limits)
        write_tables(out, {"compliance": (compliance.COLUMNS, map(compliance.csv_row, rows))})
    save(html, out / REPORT_FILE)

    console = Console()
    for item in printout:
        console.print(item)
    drops = [f"Readings dropped ({reason}): {number:,}." for reason, number in dropped.items() if number]
    for note in (*notes(), *drops, f"The results and {REPORT_FILE} are in {out}"):
        console.print(Text(note), soft_wrap=True)


def engine_maker(settings: Settings) -> Callable[[], Engine]:
    """Of the engine's own types alone, so that a second process need not load harmd.config."""
    thresholds = Thresholds(**settings.alerts.model_dump(include=set(Thresholds.model_fields)))
    return partial(
        Engine,
        settings.buses,
        settings.accuracy,
        settings.engine,
        thresholds=thresholds,
        utc_offset_s=partial(utc_offset_s, settings.time_zone),
        voltage_limits=quoted_limits(settings.buses),
    )


def _limits(
    store_path: Path, settings: Settings, keep: Callable[[Results], None]
) -> tuple[list[Compliance], dict[str, list[compliance.VerdictLine]]]:
    """Every week's rows, and each bus's worst. A week's alerts are kept before the next is looked at."""
    rows: list[Compliance] = []
    lines: dict[str, list[compliance.VerdictLine]] = {bus.name: [] for bus in settings.buses}
    with Archive(store_path) as archive:
        for bus in settings.buses:
            if (period := archive.stored_period(bus.name)) is None:
                continue
            for week in filter(None, compliance.assessed_weeks(archive, bus, standards_for(bus), period)):
                keep(compliance.to_keep(archive, bus, week, week[0].time))
                rows += week
                lines[bus.name] += compliance.lines(week)
    return rows, lines


def _conclusions(
    store_path: Path, settings: Settings, limits: dict[str, list[compliance.VerdictLine]]
) -> tuple[str, list[Text | Table]]:
    """The report on every bus, and the summary for the terminal."""
    zone, parts, without_results, printout = ZoneInfo(settings.time_zone), [], [], []
    with Archive(store_path) as archive:
        for bus in settings.buses:
            if period := archive.stored_period(bus.name):
                parts.append(document.gather(archive, bus.name, period, zone, None, bus, limits[bus.name]))
            else:
                without_results.append(bus.name)
            printout += summary(bus.name, parts[-1] if period else None)
            if period and not parts[-1].harmonics:
                printout += without_shares(parts[-1].directions)
            printout += limits_summary(limits[bus.name])
        flows = [row for part in parts for row in part.directions.flows]
        write_tables(store_path.parent, {"directions": (Flow._fields, flows)})
        return document.render(parts, zone, without_results, settings.report), printout

"""`harmd impedance`: from waveform files, through the methods for switchings, to result files."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.text import Text

from harmd.config import load_settings
from harmd.config.settings import LogSettings
from harmd.core.errors import InputError
from harmd.core.frames import PHASES
from harmd.core.site import Accuracy, Wiring
from harmd.logs import configure_logs
from harmd.report.switchings.presentation import page, summary
from harmd.report.switchings.rows import ImpedanceRow, ShareRow, SwitchingRow, switching_tables
from harmd.sinks.csv_files import write_tables
from harmd.sources.files.context import Context, ReadOptions
from harmd.sources.files.folders import waveform_files
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.pqdif.reader import is_pqdif, pqdif_samples
from harmd.sources.files.waves.record import load_samples
from harmd.sources.iec61850.sampled.captures import capture_samples, is_capture
from harmd.waveform.impedance.study import SwitchingStudy
from harmd.waveform.readings import mains_hz
from harmd.waveform.samples import Samples
from harmd.whole_files import save

PAGE_FILE = "impedance.html"
FEWEST_SAMPLES_PER_CYCLE = 8
NO_NEUTRAL = 1e-6  # the phases' sum against their size, below which it is zero by construction
OPPOSED = 0.5  # the same ratio, which is 1 for two phases of three and near 0 for the legs of a split phase


def run_impedance(paths: Sequence[Path], config: Path | None, out: Path, flags: Mapping[str, Any]) -> None:
    """Writes tables and a page into `out`, and prints a summary. `flags` are the fields of ReadOptions."""
    settings = None if config is None else load_settings(config)
    log = settings.log if settings else LogSettings()
    configure_logs(log.level, log.format)
    context = Context(settings, ReadOptions(**flags))
    meters = [switching_tables(study) for study in _studies(paths, context)]
    tables: dict[str, tuple[Sequence[str], Sequence[Sequence[object]]]] = {
        "switchings": (SwitchingRow._fields, [row for found in meters for row in found.switchings]),
        "impedance": (ImpedanceRow._fields, [row for found in meters for row in found.orders]),
        "impedance_matrix": (ImpedanceRow._fields, [row for found in meters for row in found.matrix]),
        "impedance_spectrum": (ImpedanceRow._fields, [row for found in meters for row in found.spectrum]),
        "shares": (ShareRow._fields, [row for found in meters for row in found.shares]),
    }
    write_tables(out, tables)
    notes = context.tally.notes()
    save(page(meters, notes), out / PAGE_FILE)

    console = Console()
    for item in (item for found in meters for item in summary(found)):
        console.print(item, soft_wrap=isinstance(item, Text))
    for note in (*notes, f"The tables and {PAGE_FILE} are in {out}"):
        console.print(Text(note), soft_wrap=True)


def _studies(paths: Sequence[Path], context: Context) -> list[SwitchingStudy]:
    """One for each meter. Only one record's samples are held at a time."""
    studies: dict[str, SwitchingStudy] = {}
    seen: set[bytes] = set()
    for path, name, samples in _records(paths, context):
        digest = hashlib.sha256(
            samples.meter.encode() + samples.current.tobytes() + samples.voltage.tobytes()
        ).digest()
        if digest in seen:  # a copy would pass for a second switching that agrees perfectly
            context.tally.note(f"{path}: repeats an earlier file's samples, which count once.")
            continue
        seen.add(digest)
        fresh = _new_study(path, samples, context)
        study = studies.setdefault(samples.meter, fresh)
        if (fresh.wiring, fresh.nominal_hz) != (study.wiring, study.nominal_hz):
            raise InputError(
                f"{path}: is {fresh.wiring} at {fresh.nominal_hz:g} Hz, but the files before it are "
                f"{study.wiring} at {study.nominal_hz:g} Hz. Give the files of one place at a time."
            )
        study.add(samples, name)
    return list(studies.values())


def _records(paths: Sequence[Path], context: Context) -> Iterator[tuple[Path, str, Samples]]:
    for path in waveform_files(paths, context):
        if is_pqdif(file := InputFile(path, context)):
            yield from ((path, name, samples) for name, samples in pqdif_samples(file, context))
        elif is_capture(file):
            yield from ((path, path.name, samples) for samples in capture_samples(file, context))
        else:
            yield path, path.name, load_samples(path, context)


def _new_study(path: Path, samples: Samples, context: Context) -> SwitchingStudy:
    bus, settings = context.bus_of(samples.meter), context.settings
    absent = [
        f"{quantity} of {phase}"
        for quantity, channels in (("voltage", samples.voltage), ("current", samples.current))
        for n, phase in enumerate(PHASES[: bus.phases if bus else len(channels)])
        if not np.isfinite(channels[n : n + 1]).any()
    ]
    if absent:
        raise InputError(
            f"{path}: has no {' and no '.join(absent)}. An impedance needs both on every phase; "
            "name the channels with --map, or give the wiring with --config."
        )
    found_hz = mains_hz(samples)
    nominal_hz = bus.frequency_hz if bus else found_hz
    if nominal_hz is None:
        raise InputError(f"{path}: does not begin near 50 or 60 Hz. Check its times, or give --config.")
    if found_hz not in (None, nominal_hz):
        raise InputError(
            f"{path}: is of a {found_hz} Hz system, but its bus has frequency_hz = {nominal_hz}."
        )
    if samples.rate_hz < FEWEST_SAMPLES_PER_CYCLE * nominal_hz:
        raise InputError(
            f"{path}: has under {FEWEST_SAMPLES_PER_CYCLE} samples a cycle. Record at a higher rate."
        )
    if bus and settings:
        accuracy = settings.accuracy.get(samples.meter, Accuracy())
        return SwitchingStudy(
            samples.meter, bus.wiring, nominal_hz, bus.phase_voltage_v, accuracy, settings.engine
        )
    return SwitchingStudy(samples.meter, _apparent_wiring(path, samples), nominal_hz)


def _apparent_wiring(path: Path, samples: Samples) -> Wiring:
    channels = np.nan_to_num(samples.voltage), np.nan_to_num(samples.current)
    voltage, current = (values.sum(axis=0).std() / (values.std() or 1) for values in channels)
    if len(samples.voltage) == 1:
        return "1-phase"
    if len(samples.voltage) == 3:
        return "3-wire" if min(voltage, current) < NO_NEUTRAL else "4-wire"
    if voltage > OPPOSED:
        raise InputError(
            f"{path}: has two phases, which are not the opposed legs of a split-phase service. "
            "Record all three, or give the wiring with --config."
        )
    return "split-phase"

"""A waveform file as readings, or as samples."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Frames
from harmd.sources.files.context import Context, listed
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.waves.channels import Matching, Record
from harmd.sources.files.waves.comtrade import is_comtrade, open_comtrade
from harmd.sources.files.waves.sample_table import is_sample_table, open_sample_table
from harmd.waveform.readings import WINDOW_CYCLES, EventThresholds, Framer, mains_hz
from harmd.waveform.samples import PIECE_SAMPLES, SampleBlock, SamplePiece, Samples, UnevenError, pieces

MOST_SAMPLES_WHOLE = 4_000_000  # of each channel: five minutes at 12.8 kHz, in about 600 MB


def read_waveform(file: InputFile, context: Context) -> Iterator[Frames]:
    """The readings of every meter in a record of any length. Gives nothing for a record already read."""
    record = _open(file, context)
    if (identity := record.path.resolve()) in context.records_read:
        return
    context.records_read.add(identity)
    yield from record_frames(record, context)


def record_frames(record: Record, context: Context) -> Iterator[Frames]:
    """The same, of a record that is open. Raises InputError."""
    matching = Matching(record, context, corrected=False)
    context.between_lines.update(each.meter for each in matching.connections if each.line_to_line)
    framers: dict[str, Framer] = {}
    segments, duration_s = 0, 0.0
    for piece in _pieces(record, record.blocks(matching.positions), PIECE_SAMPLES):
        segments += piece.opens
        if not any(framer.readings for framer in framers.values()):
            matching.check(piece)
        for connection in matching.connections:
            samples = connection.samples(piece, record.start)
            if connection.meter not in framers:
                framers[connection.meter] = Framer(
                    _nominal_hz(record, samples, context), matching.thresholds(connection)
                )
            duration_s = max(duration_s, samples.duration_s)
            if frames := framers[connection.meter].frames(samples, piece.opens, piece.closes):
                if record.relative:
                    _keep_apart(record, frames, context)
                yield frames
    if not any(framer.readings for framer in framers.values()):
        raise InputError(
            f"{record.path}: its longest run of evenly timed samples lasts {duration_s:.3g} s, and has no "
            "whole cycle of at least 3 samples. Check the unit of its times, or export a longer record."
        )
    if segments > 1:
        context.tally.note(
            f"{record.path}: gaps or changes of rate split it into {segments:,} parts; no window spans two."
        )
    for connection in matching.connections:
        for sentence in _remarks(framers[connection.meter], matching.thresholds(connection)):
            context.tally.note(f'{record.path}, meter "{connection.meter}": {sentence}.')


def load_samples(path: Path, context: Context) -> Samples:
    """The whole of one meter's record, with the site's ratios and wiring applied. Raises InputError.

    Of a record with gaps or several rates, it is the part with the most samples, and a note says so.
    """
    file = InputFile(path, context)
    if not (is_comtrade(file) or is_sample_table(file, context)):
        raise InputError(
            f"{path}: not a waveform. Give COMTRADE, or samples under a header like time_s,v_l1,i_l1."
        )
    return record_samples(_open(file, context), context)


def record_samples(record: Record, context: Context) -> Samples:
    """The same, of a record that is open."""
    path, matching = record.path, Matching(record, context, corrected=True)
    if len(matching.connections) > 1:
        raise InputError(
            f"{path}: has {listed([c.meter for c in matching.connections])}. Choose one with --meter."
        )
    parts = list(_pieces(record, _limited(record, record.blocks(matching.positions)), np.inf))
    if not parts:
        raise InputError(f"{path}: has no run of evenly timed samples. Export a longer record.")
    piece = max(parts, key=lambda part: part.values.shape[1])
    matching.check(piece)
    samples = matching.connections[0].samples(piece, record.start)
    if len(parts) > 1:
        context.tally.note(
            f"{path}: has gaps or several rates, so only the {samples.duration_s:.3f} s from "
            f"{piece.start_s:.3f} s on are used."
        )
    return samples


def _keep_apart(record: Record, frames: Frames, context: Context) -> None:
    """Two records of one meter that both count from zero were not made at the same time."""
    spans = context.relative_spans.setdefault(frames.meter, {})
    first, last = spans[record.path] = spans.get(record.path, frames.time)[0], frames.time[-1]
    for other, (its_first, its_last) in spans.items():
        if other != record.path and first <= its_last and its_first <= last:
            raise InputError(
                f"{record.path}: its relative times overlap those of {other}, and both are of meter "
                f'"{frames.meter}". Convert each with its own --start, and give the results together.'
            )


def _open(file: InputFile, context: Context) -> Record:
    return open_comtrade(file, context) if is_comtrade(file) else open_sample_table(file, context)


def _pieces(record: Record, blocks: Iterator[SampleBlock], size: float) -> Iterator[SamplePiece]:
    try:
        yield from pieces(blocks, size)
    except UnevenError as error:
        raise InputError(f"{record.path}: {error}") from None


def _limited(record: Record, blocks: Iterator[SampleBlock]) -> Iterator[SampleBlock]:
    count = 0
    for block in blocks:
        if (count := count + len(block.time_s)) > MOST_SAMPLES_WHOLE:
            raise InputError(
                f"{record.path}: has over {MOST_SAMPLES_WHOLE:,} samples. Cut out the part to study."
            )
        yield block


def _nominal_hz(record: Record, samples: Samples, context: Context) -> int:
    """The bus's frequency, unless the samples contradict it. Without a site, that of the samples."""
    if record.frequency_hz and not 40 < record.frequency_hz < 70:
        raise InputError(
            f"{record.path}: is of a {record.frequency_hz:g} Hz system. harmd reads 50 and 60 Hz."
        )
    found, bus = mains_hz(samples), context.bus_of(samples.meter)
    if bus and found and found != bus.frequency_hz:
        raise InputError(
            f'{record.path}: is of a {found} Hz system, but bus "{bus.name}" has frequency_hz = '
            f"{bus.frequency_hz}. Check that setting, and the record's times."
        )
    if shown := found or record.frequency_hz:
        context.frequencies_hz.add(60 if shown > 55 else 50)
    return bus.frequency_hz if bus else found or (60 if (record.frequency_hz or 0) > 55 else 50)


def _remarks(framer: Framer, thresholds: EventThresholds) -> Iterator[str]:
    for cycles, parts in sorted(framer.short.items()):
        what = "the record is" if framer.readings == 1 else f"{parts:,} of its parts are"
        window = WINDOW_CYCLES[framer.nominal_hz]
        yield f"{what} shorter than a window of {window} cycles, so {cycles} whole cycles are used"
    if (highest := min(framer.highest_orders, default=HIGHEST_ORDER)) < HIGHEST_ORDER:
        yield f"its sampling rate gives orders up to {highest} only"
    if framer.flagged:
        yield (
            f"{framer.flagged:,} of {framer.readings:,} readings are flagged for a dip, swell, "
            "interruption or fault, or a frequency far from nominal"
        )
    level_v, declared_v = framer.level_v, thresholds.declared_v
    if (
        level_v
        and declared_v
        and not thresholds.dip_pct <= 100 * level_v / declared_v <= thresholds.swell_pct
    ):
        yield (
            f"its voltage is about {level_v:.4g} V where {declared_v:.4g} V is expected. "
            "Check nominal_kv, the channels' units and the transformer ratios"
        )
    if framer.incomplete:
        yield f"{framer.incomplete:,} readings lack a channel, because samples of it are missing"

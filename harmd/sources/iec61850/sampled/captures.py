"""A pcap or pcapng file of Sampled Values, as one waveform record for each meter."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from harmd.config.meters import SampledValuesMeter
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, Frames
from harmd.sources.contract import EARLIEST_S, LATEST_S
from harmd.sources.files.context import Context, NothingToAddError, listed
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.meanings import Channel
from harmd.sources.files.waves.record import record_frames, record_samples
from harmd.sources.iec61850 import library
from harmd.sources.iec61850.sampled.data_sets import LIGHT_EDITION
from harmd.sources.iec61850.sampled.decoding import Arrivals, Asdus, StreamKey, decode
from harmd.sources.iec61850.sampled.streams import (
    DOUBTFUL,
    MISHAPS,
    MeterStreams,
    SampleRun,
    StreamError,
    Timebase,
)
from harmd.waveform.samples import SampleBlock, Samples

# pcap with microseconds and with nanoseconds, in either byte order, and pcapng
MAGIC = tuple(map(bytes.fromhex, ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1", "0a0d0d0a")))
BATCH_FRAMES = 50_000
PCAPNG_ORDERS = (bytes.fromhex("1a2b3c4d"), bytes.fromhex("4d3c2b1a"))


def is_capture(file: InputFile) -> bool:
    """pcapng's first bytes could be blank lines, so its mark of byte order is needed too."""
    return file.head[:4] in MAGIC[:-1] or (file.head[:4] == MAGIC[-1] and file.head[8:12] in PCAPNG_ORDERS)


def read_capture(file: InputFile, context: Context) -> Iterator[Frames]:
    """Raises InputError."""
    for streams, record in _Capture(file.path, context).records():
        has_values = False
        for frames in record_frames(record, context):
            has_values |= bool(np.isfinite([frames.voltage, frames.current]).any())
            yield frames
        if not has_values:
            raise _unusable(file.path, streams)


def capture_samples(file: InputFile, context: Context) -> Iterator[Samples]:
    """The whole of each meter's samples. Raises InputError."""
    for _, record in _Capture(file.path, context).records():
        yield record_samples(record, context)


class _Capture:
    """The file is read once for each meter, so that memory does not grow with it."""

    def __init__(self, path: Path, context: Context) -> None:
        self._path, self._context, self._timebase = path, context, Timebase()
        self._heard: set[str] = set()

    def records(self) -> Iterator[tuple[MeterStreams, Record]]:
        opening = next((decoded.streams for decoded in self._batches() if decoded.streams), None)
        if opening is None:
            raise NothingToAddError(
                f"{self._path}: the capture holds no Sampled Values. Capture on the process bus, with the "
                "filter `ether proto 0x88ba or vlan`."
            )
        used: set[str] = set()
        for meter in self._meters(opening):
            bus = self._context.bus_of(meter.name)
            nominal_hz, phases = (bus.frequency_hz, bus.phases) if bus else (50, 3)
            streams = MeterStreams(meter, nominal_hz, self._timebase, phases)
            runs = self._runs(streams)
            if (first := next(runs, None)) is not None:
                used.update(streams.sv_ids)
                yield streams, self._record(streams, first, runs)
            elif absent := [sv_id for sv_id in streams.sv_ids if sv_id not in self._heard]:
                self._note(f'it has no stream {listed(absent)}, which meter "{meter.name}" needs')
            else:
                raise _unusable(self._path, streams)
        if not used:
            raise NothingToAddError(
                f"{self._path}: has the streams {listed(sorted(self._heard))}, and no meter reads them. "
                'Give each [[meter]] source = "sampled-values" and its sv_id.'
            )
        if unused := sorted(self._heard - used):
            self._note(f"streams that are not used: {listed(unused)}. Name one as a meter's sv_id")

    def _meters(self, opening: dict[StreamKey, Asdus]) -> list[SampledValuesMeter]:
        """Those of the site, or else one for each stream of currents, named by its svID."""
        context, asked = self._context, self._context.options.meter
        meters = context.settings.meters if context.settings else ()
        if stated := [m for m in meters if isinstance(m, SampledValuesMeter) and asked in (None, m.name)]:
            return stated
        keys = {key.sv_id: key for key in sorted(opening, key=lambda key: not key.simulated)}  # real ones win
        having = {
            quantity: [sv_id for sv_id, key in keys.items() if _has(opening[key], quantity)]
            for quantity in ("current", "voltage")
        }
        chosen = having["current"] or list(keys)
        if len(chosen) > 1 and asked:
            if asked not in chosen:
                raise InputError(f"{self._path}: has the streams {listed(chosen)}. Give --meter one of them.")
            chosen = [asked]
        found = []
        for sv_id in chosen:
            if len(chosen) > 1 and context.position(sv_id) is None:
                continue
            lender = None
            if len(having["voltage"]) == 1 and sv_id not in having["voltage"]:
                [lender] = having["voltage"]
                self._note(f'stream "{sv_id}" has no voltage, so it is given that of "{lender}"')
            if simulated := keys[sv_id].simulated:
                self._note(f'stream "{sv_id}" is marked as simulated, so it is no measurement')
            name = context.meter_for(self._path, sv_id)
            found.append(
                SampledValuesMeter.model_construct(
                    name=name, sv_id=sv_id, voltage_from=lender, simulated=simulated
                )
            )
        return found

    def _batches(self) -> Iterator[Arrivals]:
        packets, malformed = library.captured_packets(self._path, self._note), 0
        while batch := list(islice(packets, BATCH_FRAMES)):
            decoded = decode(batch)
            self._heard.update(key.sv_id for key in decoded.streams)
            malformed += decoded.malformed
            yield decoded
        if malformed:
            self._note(f"{malformed:,} malformed frames of Sampled Values are left out")

    def _runs(self, streams: MeterStreams) -> Iterator[SampleRun]:
        name, has_values = streams.meter.name, False
        try:
            for decoded in chain(self._batches(), [None]):
                for run in streams.take(decoded.streams if decoded else {}, ends=decoded is None):
                    if has_values := has_values or bool(np.isfinite(run.values).any()):
                        yield run
        except StreamError as error:
            raise InputError(f'{self._path}, meter "{name}": {error}.') from None
        for sentence in _mishaps(streams):
            self._note(f'meter "{name}": {sentence}')
        if streams.is_rate_assumed:
            self._note(
                f'meter "{name}": its stream does not show its rate, so {streams.rate_hz:,} samples a second '
                "are assumed. The meter's sample_rate_hz overrules that"
            )

    def _record(self, streams: MeterStreams, first: SampleRun, rest: Iterator[SampleRun]) -> Record:
        rate_hz, rows, channels = streams.rate_hz, [], list[Channel]()
        if not EARLIEST_S <= first.first / rate_hz < LATEST_S:
            raise InputError(
                f"{self._path}: its frames have no date. Capture on a computer whose clock is set."
            )
        for offset, letter, members in ((0, "V", streams.voltages), (3, "I", streams.currents)):
            for member in members:
                phase, name = "ABC".index(member.phase), letter + member.phase.lower()
                rows.append(offset + phase)
                channels.append(Channel(member.position + 1, name, member.quantity, PHASES[phase]))

        def blocks(positions: Sequence[int]) -> Iterator[SampleBlock]:
            for run in chain([first], rest):
                values = run.values[[rows[position] for position in positions]]
                yield SampleBlock((run.first - first.first + np.arange(values.shape[1])) / rate_hz, values)

        return Record(self._path, first.first / rate_hz, channels, blocks, meter=streams.meter.name)

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f"{self._path}: {sentence}.")


def _unusable(path: Path, streams: MeterStreams) -> InputError:
    causes = "".join(f" {sentence}." for sentence in _mishaps(streams))
    return InputError(
        f'{path}: meter "{streams.meter.name}" has no whole window of usable samples.{causes} '
        "Check the meter's settings, or capture again."
    )


def _mishaps(streams: MeterStreams) -> list[str]:
    return [f"{count:,} samples were {MISHAPS[kind]}" for kind, count in (+streams.counts).items()]


def _has(asdus: Asdus, quantity: str) -> bool:
    """Whether a 9-2LE stream fills those channels. One of another kind is kept, to be refused by name."""
    if asdus.data.shape[1] != len(LIGHT_EDITION.members):
        return True
    data = asdus.data[:, [m.position for m in LIGHT_EDITION.members if m.quantity == quantity]]
    return bool(((data[..., 0] != 0) & (data[..., 1] & DOUBTFUL == 0)).any())

"""A PQDIF file as readings or as samples, with a list of what it holds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.files.context import Context, NothingToAddError, listed
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.pqdif.clock import PqdifClock
from harmd.sources.files.pqdif.events import event_records
from harmd.sources.files.pqdif.ids import SIGNATURE, QuantityType, ValueType
from harmd.sources.files.pqdif.logical import PqdifObservation, observations
from harmd.sources.files.pqdif.physical import PqdifError
from harmd.sources.files.pqdif.trends import Trends
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.meanings import OTHER
from harmd.sources.files.waves.record import record_frames, record_samples
from harmd.waveform.readings import mains_hz
from harmd.waveform.samples import Samples

MOST_LISTED = 120  # names of channels; a meter's usual set, but not one for each order
_LAYOUT_NAMES = {
    QuantityType.VALUELOG: "trends",
    QuantityType.PHASOR: "rms or phasor traces",
    QuantityType.RESPONSE: "spectra",
    QuantityType.WAVEFORM: "waveforms",
    None: "other kinds",
}


def is_pqdif(file: InputFile) -> bool:
    return file.head.startswith(SIGNATURE) or file.path.suffix.lower() in (".pqd", ".pqdif")


def read_pqdif(file: InputFile, context: Context) -> Iterator[Frames]:
    """Its trends of harmonics or else its waveforms. Raises InputError.

    Never both: a few seconds about an event would pass for the level of their ten minutes.
    """
    with _placed(file):
        instruments, empty = _instruments(file, context), []
        for instrument in instruments:
            try:
                yield from instrument.frames()
            except NothingToAddError as error:
                empty.append(error)
    if len(empty) == len(instruments):
        raise empty[0]
    for reason in empty:
        context.tally.left_out(str(reason))


def pqdif_samples(file: InputFile, context: Context) -> Iterator[tuple[str, Samples]]:
    """Each event that can show an impedance, with a name for it. Raises InputError."""
    with _placed(file):
        for instrument in _instruments(file, context):
            yield from instrument.samples()


@contextmanager
def _placed(file: InputFile) -> Iterator[None]:
    try:
        yield
    except PqdifError as error:
        raise InputError(f"{file.path}{', ' if str(error).startswith('record') else ': '}{error}") from None
    except OSError as error:
        raise InputError(f"{file.path}: cannot be read: {error.strerror}.") from None


def _instruments(file: InputFile, context: Context) -> list["_Instrument"]:
    """Of several, those that are asked for."""
    if not file.head.startswith(SIGNATURE):
        raise PqdifError(
            "does not begin as a PQDIF file does. Unpack it if it is an archive, or export it again."
        )
    sources: dict[str, list[PqdifObservation]] = defaultdict(list)
    with file.path.open("rb") as stream:
        for observation in observations(stream, context.options.encoding):
            sources[observation.source].append(observation)
    names = list(sources) or [""]
    if len(names) > 1:
        asked = context.options.meter
        names = [name for name in names if (name == asked if asked else context.position(name) is not None)]
        if not names:
            raise PqdifError(
                f"has the instruments {listed(list(sources))}. Name the meter after one of them."
            )
        for name in sources.keys() - names:
            context.tally.other_meter(name, len(sources[name]))
    return [_Instrument(file, name, sources[name], context) for name in names]


class _Instrument:
    def __init__(self, file: InputFile, name: str, own: list[PqdifObservation], context: Context) -> None:
        self._path, self._name, self._observations, self._context = file.path, name, own, context
        self._clock, self._contents = PqdifClock(str(file.path), context), _contents(name, own)
        self._nominal_hz = self._frequency_hz()

    def frames(self) -> Iterator[Frames]:
        context, records = self._context, self._records()
        observed = [] if context.options.waveforms else self._observations
        trends = Trends(self._path, observed, self._clock, self._nominal_hz, context)
        dropped = [f"left out as {reason}: {listed(names)}" for reason, names in trends.dropped.items()]
        if not (trends or records):
            lack = "no waveform" if context.options.waveforms else "no harmonics and no waveform"
            reasons = "".join(f"; {reason}" for reason in dropped)
            raise NothingToAddError(
                f"{self._path}: has {lack} of a phase's voltage or current{reasons}. It {self._contents}."
            )
        for sentence in (self._contents, *dropped):
            self._note(sentence)
        if trends:
            if records:
                self._note(
                    f"its trends are read, and not its waveforms ({len(records):,}). For those, give "
                    "--waveforms or use `harmd impedance`"
                )
            yield from trends.frames(context.meter_for(self._path, self._name or None))
            return
        refusals = []
        for record in records:
            try:
                frames = list(record_frames(record, context))
            except InputError as error:
                refusals.append(error)
            else:
                yield from frames
        self._account_for(refusals, len(records))

    def samples(self) -> Iterator[tuple[str, Samples]]:
        if not (records := self._records()):
            raise PqdifError(
                f"has no waveform of a voltage or current in volts or amperes. It {self._contents}."
            )
        self._note(self._contents)
        refusals, most = [], max(map(_channel_count, records))
        for record in records:
            try:
                samples = record_samples(record, self._context)
                if _channel_count(record) < most:
                    raise InputError(f"{self._path}: an event lacks channels that others have.")
                if len(records) > 1 and not mains_hz(samples):
                    raise InputError(f"{self._path}: an event does not begin near 50 or 60 Hz.")
            except InputError as error:
                refusals.append(error)
            else:
                yield f"{self._path.name} at {_wall(record.start)}Z", samples
        self._account_for(refusals, len(records))

    def _records(self) -> list[Record]:
        return event_records(self._path, self._observations, self._clock, self._nominal_hz)

    def _account_for(self, refusals: list[InputError], events: int) -> None:
        """An event that cannot be used does not stop the others."""
        if len(refusals) == events:
            raise refusals[0]
        if refusals:
            cause = str(refusals[0]).removeprefix(f"{self._path}: ").rstrip(".")
            self._note(f"{len(refusals):,} of its {events:,} waveforms are left out. The first: {cause}")

    def _frequency_hz(self) -> float | None:
        """The file's, which must be the site's too."""
        context = self._context
        bus = context.bus_of(context.meter_for(self._path, self._name or None)) if context.settings else None
        stated = sorted({round(o.nominal_hz) for o in self._observations if o.nominal_hz})
        if len(stated) > 1 or (stated and stated[0] not in (50, 60)):
            hertz = " and ".join(f"{value:g}" for value in stated[:3])
            raise PqdifError(f"is of a {hertz} Hz system. harmd reads 50 Hz or 60 Hz.")
        if bus and stated and stated[0] != bus.frequency_hz:
            raise PqdifError(
                f'is of a {stated[0]:g} Hz system, but bus "{bus.name}" has frequency_hz = '
                f"{bus.frequency_hz}. Check that setting."
            )
        if stated:
            context.frequencies_hz.add(60 if stated[0] == 60 else 50)
        return stated[0] if stated else bus.frequency_hz if bus else None

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f"{self._path}: {sentence}.")


def _channel_count(record: Record) -> int:
    return sum(channel.phase != OTHER for channel in record.channels)


def _contents(name: str, own: Sequence[PqdifObservation]) -> str:
    """For each kind of observation, how many there are, when they start, and their channels."""
    starts: dict[str, dict[int, float]] = defaultdict(dict)
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for observation in own:
        for channel in observation.channels:
            if any(series.length and series.value_type is not ValueType.TIME for series in channel.series):
                starts[_LAYOUT_NAMES[channel.layout]][observation.record] = observation.start_s
                names[_LAYOUT_NAMES[channel.layout]][channel.name] = None
    if not starts:
        return "holds no observation with values"
    lines = [
        f'holds these observations of "{name}", by its own clock' if name else "holds these observations"
    ]
    for kind, times in starts.items():
        span = " to ".join(dict.fromkeys(map(_wall, (min(times.values()), max(times.values())))))
        lines.append(
            f"  {kind}: {len(times):,}, starting {span}, of {listed(list(names[kind]), MOST_LISTED)}"
        )
    if any(observation.wants_calibration for observation in own):
        lines.append("  and settings that ask for a calibration, which is not applied")
    return "\n".join([f"{lines[0]}:", *lines[1:]])


def _wall(seconds: float) -> str:
    moment = datetime.fromtimestamp(round(seconds, 3), UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds").removesuffix(".000")

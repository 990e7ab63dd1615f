"""The kept readings: what each bus's meters gave, before any correction, in the order of arrival.

A bus has a folder of numbered files, of which only the last grows. A file is a run of blocks. Each block has
the format's version, the span of its readings' times and its own checksums, so a reader needs no lock, and a
torn or damaged block costs only itself. A finished file ends with an empty block that spans all the others.

A block's body is a list of batches in MessagePack, and then their values as 32-bit floats, as meters give
them. The values' first bytes come first, then their second bytes, and so on, which lets deflate shorten the
exponents. The last bytes of a measured value are noise, and nothing shortens those.
"""

import hashlib
import math
import os
import re
import struct
import time
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import structlog

from harmd.core.errors import RunError
from harmd.core.frames import Detail, Frames

READINGS_FOLDER = "readings"
FORMAT = 1
FILE_BYTES, FILE_S = 8 * 2**20, 6 * 3600.0  # old readings are deleted a file at a time
BLOCK_S = 600.0  # batches that start further apart get a block each, so a wrong clock widens no span
BLOCK_BYTES = 2**20  # of values, from which the next batch starts a new block
BATCH_BYTES = 2**20  # of blocks, which the reader puts in order at once
_MAGIC = b"hmdR"
_FIELDS = struct.Struct("<4sBIIdd")  # magic, format, the body's length and CRC-32, first and last time
_HEADER_BYTES = _FIELDS.size + 4  # with the fields' CRC-32

log = structlog.get_logger()


class Position(NamedTuple):
    """A place in a bus's files. Later places compare greater."""

    file: int
    offset: int


class _Header(NamedTuple):
    length: int
    checksum: int
    first: float
    last: float


class _Batch(msgspec.Struct, array_like=True):
    """`Frames` without their values. It is stored by the order of its fields."""

    meter: str
    detail: Detail
    parts: int  # voltage, current, and power if there is any
    phases: int
    orders: int  # a bit for each
    time: list[float]
    flags: list[int]


_BODY = msgspec.msgpack.Decoder(tuple[list[_Batch], list[bytes]])


def kept_readings(
    state_dir: Path, bus: str, start: float | None = None, end: float | None = None
) -> Iterator[Frames]:
    """A bus's readings with start < time <= end, as its meters gave and stamped them.

    They come in rounds of bounded size. A round has each meter's readings in order, and all are later than
    the round before. A reading that came twice is given once. Shards' folders are read too.
    """
    start, end = -math.inf if start is None else start, math.inf if end is None else end
    paths = _all_files(state_dir, bus)
    firsts, places = array("d"), array("q")
    for number, path in enumerate(paths):
        if (span := _stated_span(path)) is None or (span[0] <= end and span[1] > start):
            for offset, header in _headers(path):
                if header.first <= end and header.last > start:
                    firsts.append(header.first)
                    places.extend((number, offset, header.length))
    held: list[Frames] = []
    held_bytes = 0
    for index in np.argsort(firsts, kind="stable"):
        if held_bytes >= BATCH_BYTES:
            ready, held = _in_order(held, start, end, before=firsts[index])
            held_bytes = 0
            yield from ready
        number, offset, length = places[3 * index : 3 * index + 3]
        held += _read_block(paths[number], offset)
        held_bytes += length
    yield from _in_order(held, start, end, before=math.inf)[0]


def kept_period(state_dir: Path, bus: str) -> tuple[float, float] | None:
    """The times of a bus's earliest and latest kept reading, or None if there is none."""
    return _widest(span for path in _all_files(state_dir, bus) if (span := _file_span(path)))


class ReadingsFolder:
    """One bus's files, for the daemon that holds the state folder. Writing raises OSError.

    No file stays open, so a large site needs no more descriptors than a small one.
    """

    def __init__(self, state_dir: Path, bus: str, file_bytes: float = FILE_BYTES) -> None:
        self.path = state_dir / READINGS_FOLDER / _folder_name(bus)
        self.end = Position(max(self.files(), default=0) + 1, 0)  # all that is written lies before it
        self._file_bytes = file_bytes
        self._growing: Path | None = None
        self._span: tuple[float, float] | None = None  # of the growing file
        self._full_at = math.inf  # in the readings' time
        self._is_synced = True
        self._finished: dict[int, tuple[float, float] | None] = {}  # each file's span, once it was asked for

    def files(self) -> dict[int, Path]:
        """By number, oldest first."""
        return {int(path.stem): path for path in _files(self.path)}

    def append(self, batches: Sequence[Frames]) -> list[tuple[Position, int]]:
        """Returns each batch's block, and its index there. They now outlast the process; see `sync`."""
        if self.end.offset >= self._file_bytes or (self._span and self._span[1] >= self._full_at):
            self.close()
        places = {}
        for group in _blocks_of(batches):
            times = np.concatenate([batches[number].time for number in group])
            times = times[np.isfinite(times)]
            span = float(times.min(initial=math.inf)), float(times.max(initial=-math.inf))
            position = self._write(_block(_encode([batches[number] for number in group]), *span))
            self._span = _widest([span, self._span or span])
            places.update({number: (position, index) for index, number in enumerate(group)})
        if self._span and self._full_at == math.inf:
            self._full_at = self._span[1] + FILE_S
        return [places[number] for number in range(len(batches))]

    def sync(self) -> None:
        """Make what was appended outlast a power cut."""
        if not self._is_synced:
            _sync(self._path_of(self.end.file))
            self._is_synced = True

    def close(self) -> None:
        """Finish the file. The next batch starts another."""
        if self._growing is None:
            return
        try:
            if self._span is not None:
                self._write(_block(b"", *self._span))
            self.sync()
        finally:
            self._leave()

    def block(self, position: Position) -> list[Frames]:
        """Empty if it is damaged or gone."""
        return _read_block(self._path_of(position.file), position.offset)

    def blocks_from(self, start: Position) -> Iterator[tuple[Position, Position]]:
        """Where each block begins and ends, at `start` and after."""
        for number, path in self.files().items():
            for offset, header in _headers(path) if number >= start.file else ():
                if (number, offset) >= start:
                    yield Position(number, offset), Position(number, offset + _HEADER_BYTES + header.length)

    def older_than(self, age_s: float) -> Iterator[Path]:
        """The files after which readings of `age_s` have been kept.

        No file ages the others by more than its own longest span, so a clock's jump deletes next to nothing.
        """
        files, known = self.files(), self._finished
        self._finished = {
            n: known[n] if n in known else _file_span(files[n]) for n in files if n < self.end.file
        }
        later, since_s = self._span, 0.0
        for number, span in reversed(self._finished.items()):
            if span and later:
                since_s += min(max(later[1] - span[1], 0), FILE_S + BLOCK_S)
            later = span or later
            if since_s >= age_s:
                yield files[number]

    def _path_of(self, number: int) -> Path:
        return self.path / f"{number:012}.readings"

    def _write(self, block: bytes) -> Position:
        """After a failure, the next block overwrites the torn one."""
        path = self._growing or self._begin()
        position = self.end
        try:
            with path.open("r+b") as file:
                file.seek(position.offset)
                file.write(block)
        except FileNotFoundError:  # someone has emptied the folder
            self._leave()
            raise
        self.end, self._is_synced = Position(position.file, position.offset + len(block)), False
        return position

    def _begin(self) -> Path:
        number = max(self.end.file, int(time.time()))  # not used again, even if the folder was emptied
        self.path.mkdir(parents=True, exist_ok=True)
        self._path_of(number).touch()
        self._growing, self.end = self._path_of(number), Position(number, 0)
        for folder in (self.path, self.path.parent):
            with suppress(OSError):  # not every file system syncs a folder
                _sync(folder)
        return self._growing

    def _leave(self) -> None:
        self._growing, self._span, self._full_at = None, None, math.inf
        self.end, self._is_synced = Position(self.end.file + 1, 0), True


def every_file(state_dir: Path) -> list[Path]:
    """Those of all buses in one daemon's state folder, in the order that they were begun."""
    files = (path for folder in state_dir.glob(f"{READINGS_FOLDER}/*") for path in _files(folder))
    return sorted(files, key=lambda path: path.name)


# Files


def _folder_name(bus: str) -> str:
    """Safe on any file system, and different for every bus."""
    return f"{re.sub(r'[^A-Za-z0-9-]', '_', bus)[:60]}-{hashlib.sha256(bus.encode()).hexdigest()[:8]}"


def _files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 12 + ".readings"))


def _all_files(state_dir: Path, bus: str) -> list[Path]:
    """A bus moves to another shard when their count changes."""
    homes = [state_dir, *sorted(state_dir.glob("shard-*"))]
    return [path for home in homes for path in _files(home / READINGS_FOLDER / _folder_name(bus))]


def _read(path: Path, offset: int = 0, length: int = -1) -> bytes:
    """A negative `offset` counts from the end. Nothing, if the daemon has just deleted the file."""
    try:
        with path.open("rb") as file:
            file.seek(offset if offset >= 0 else max(0, file.seek(0, os.SEEK_END) + offset))
            return file.read(length)
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise RunError(
            f"{path}: the kept readings cannot be read: {error.strerror}. Check its permissions and its disk."
        ) from error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _file_span(path: Path) -> tuple[float, float] | None:
    """The earliest and the latest time in one file."""
    return _stated_span(path) or _widest((header.first, header.last) for _, header in _headers(path))


def _stated_span(path: Path) -> tuple[float, float] | None:
    """None unless the file was finished."""
    header = _header(_read(path, -_HEADER_BYTES), 0, path)
    return (header.first, header.last) if header and not header.length else None


def _widest(spans: Iterable[tuple[float, float]]) -> tuple[float, float] | None:
    first, last = math.inf, -math.inf
    for span in spans:
        first, last = min(first, span[0]), max(last, span[1])
    return (first, last) if first <= last else None


# Blocks


def _blocks_of(batches: Sequence[Frames]) -> list[list[int]]:
    """The numbers of the batches that share each block."""
    groups: list[list[int]] = []
    begun, size_bytes = math.nan, 0
    for number in sorted(range(len(batches)), key=lambda number: batches[number].time[0]):
        first = float(batches[number].time[0])
        if size_bytes >= BLOCK_BYTES or not abs(first - begun) <= BLOCK_S:
            groups.append([])
            begun, size_bytes = first, 0
        groups[-1].append(number)
        size_bytes += batches[number].voltage.nbytes
    return groups


def _block(body: bytes, first: float, last: float) -> bytes:
    fields = _FIELDS.pack(_MAGIC, FORMAT, len(body), zlib.crc32(body), first, last)
    return fields + zlib.crc32(fields).to_bytes(4) + body


def _header(data: bytes, offset: int, path: Path) -> _Header | None:
    fields, checksum = (
        data[offset : offset + _FIELDS.size],
        data[offset + _FIELDS.size : offset + _HEADER_BYTES],
    )
    if not fields.startswith(_MAGIC) or zlib.crc32(fields).to_bytes(4) != checksum:
        return None
    _, version, *rest = _FIELDS.unpack(fields)
    if version > FORMAT:
        raise RunError(f"{path}: a later release of harmd kept these readings. Use that release.")
    return _Header(*rest)


def _headers(path: Path) -> Iterator[tuple[int, _Header]]:
    """Each sound block with readings, and its offset. After damage it looks for the next."""
    data, offset, sound_until = _read(path), 0, 0
    while (offset := data.find(_MAGIC, offset)) >= 0:
        header, body = _header(data, offset, path), offset + _HEADER_BYTES
        if header is None or zlib.crc32(data[body : body + header.length]) != header.checksum:
            offset += 1
            continue
        if offset > sound_until:
            log.warning("damaged kept readings are left out", file=str(path), bytes=offset - sound_until)
        if header.length:
            yield offset, header
        offset = sound_until = body + header.length


def _read_block(path: Path, offset: int) -> list[Frames]:
    if (header := _header(_read(path, offset, _HEADER_BYTES), 0, path)) is None:
        return []
    body = _read(path, offset + _HEADER_BYTES, header.length)
    return _decode(body) if body and zlib.crc32(body) == header.checksum else []


def _encode(batches: Sequence[Frames]) -> bytes:
    described, values = [], []
    for frames in batches:
        parts = [part for part in (frames.voltage, frames.current, frames.power) if part is not None]
        orders, phases = int((1 << frames.orders).sum()), frames.voltage.shape[1]
        times, flags = frames.time.tolist(), frames.flags.tolist()
        described.append(_Batch(frames.meter, frames.detail, len(parts), phases, orders, times, flags))
        values += [part.ravel() for part in parts]
    with np.errstate(over="ignore"):
        planes = np.concatenate(values).astype("<c8").view(np.uint8).reshape(-1, 4).T
    return msgspec.msgpack.encode((described, [_deflated(plane.tobytes()) for plane in planes]))


def _deflated(data: bytes) -> bytes:
    stream = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return stream.compress(data) + stream.flush()


def _decode(body: bytes) -> list[Frames]:
    described, packed = _BODY.decode(body)
    planes = [np.frombuffer(zlib.decompress(plane, -zlib.MAX_WBITS), np.uint8) for plane in packed]
    values = np.stack(planes, axis=1).ravel().view("<c8").astype(np.complex128)
    batches = []
    for batch in described:
        orders = np.flatnonzero(batch.orders >> np.arange(63) & 1)
        shape = batch.parts, len(batch.time), batch.phases, len(orders)
        parts, values = values[: math.prod(shape)].reshape(shape), values[math.prod(shape) :]
        times, flags = np.array(batch.time, np.float64), np.array(batch.flags, np.int64)
        batches.append(
            Frames(batch.meter, times, orders, parts[0], parts[1], flags, batch.detail, *parts[2:])
        )
    return batches


def _in_order(
    held: Sequence[Frames], start: float, end: float, before: float
) -> tuple[list[Frames], list[Frames]]:
    """The period's readings that are earlier than `before`, and the rest of the period's."""
    groups = defaultdict(list)
    for frames in held:
        groups[frames.meter, frames.layout].append(frames)
    ready, rest = [], []
    for group in groups.values():
        frames = Frames.join(group)
        order = np.argsort(frames.time, kind="stable")
        frames = frames[order[(frames.time[order] > start) & (frames.time[order] <= end)]]
        ready.append(_once_each(frames[frames.time < before]))
        rest.append(frames[frames.time >= before])
    return sorted(filter(len, ready), key=lambda frames: frames.time[0]), list(filter(len, rest))


def _once_each(frames: Frames) -> Frames:
    """Two readings with one time but different values both stay: a clock was put back between them."""
    is_new = np.ones(len(frames), bool)
    for index in np.flatnonzero(np.diff(frames.time) == 0):
        is_new[index + 1] = not all(
            np.array_equal(part[index], part[index + 1], equal_nan=True)
            for part in (frames.voltage, frames.current)
        )
    return frames if is_new.all() else frames[is_new]

"""What outlives the process: the client id, and a journal of messages that the broker will not send again.

A message is written to the journal before it is acknowledged, and stays until the daemon has its readings
on disk. After a crash the journal is read again, and the engine drops what it already has. Putting off the
acknowledgement would do without a file, but stalls on any broker that allows few messages in flight.

That takes about two seconds, so the same few files are overwritten in turn. They live in the system's cache,
which outlasts a kill, and reach the disk only as often as it writes back. A file that waits longer is synced.
"""

import os
import secrets
import struct
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import structlog

from harmd.core.errors import RunError

KEEP_BYTES = 64 * 2**20  # of messages handed over; the engine's queue holds a quarter as much
SEGMENT_S, SEGMENT_BYTES = 0.4, 4 * 2**20
SYNC_AFTER_S = 5.0  # half of the 10 s that a power cut may cost
STALLED_SEGMENT_S = 2.0  # while files wait that long, so that they stay few
MOST_SPARES = 8
_HEADER = struct.Struct(">III")  # checksum, and the lengths of topic and payload
_DEFLATED = 1 << 31  # in the topic's length, which MQTT keeps below 65,536; the first release never set it
DEFLATE_FROM_BYTES = 512
_END = bytes(_HEADER.size)  # what follows in the file is left over from its earlier use

log = structlog.get_logger()


def client_id(folder: Path) -> str:
    """Random, so that sites differ on one broker. 23 letters and digits, which every broker must take."""
    path = folder / "client-id"
    try:
        with suppress(FileNotFoundError):
            if (kept := path.read_bytes().strip()).isalnum():
                return kept.decode()
        folder.mkdir(parents=True, exist_ok=True)
        draft, identifier = path.with_suffix(".new"), "harmd" + secrets.token_hex(9)
        with draft.open("w") as file:
            print(identifier, file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise RunError(
            f"{path}: the MQTT client id cannot be kept: {error.strerror}. Mend that, or set mqtt.client_id."
        ) from None
    return identifier


@dataclass(slots=True)
class _Segment:
    path: Path
    opened_at: float
    end: int  # how many messages the journal had taken, with this segment's last
    size_bytes: int = 0
    handed_at: float | None = None
    is_synced: bool = False


class Journal:
    """Numbered files, of which the last grows. If the disk fails, messages flow on without it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._segments: deque[_Segment] = deque()
        self._spares: list[Path] = []
        self._file: FileIO | None = None
        self._count = self._number = 0
        self._failing = False

    def recover(self) -> Iterator[tuple[str, bytes]]:
        """The topics and payloads that an earlier run left. Comes before any `append`."""
        for path in sorted(self._folder.glob("[0-9]" * 12 + ".journal")):
            self._number = int(path.stem)
            try:
                data = path.read_bytes()
            except OSError as error:
                self._warn(error)
                continue
            for message in _messages(data):
                self._count += 1
                yield message
            self._segments.append(_Segment(path, 0, self._count, len(data)))

    def append(self, topic: str, payload: bytes, now: float) -> None:
        self._count += 1
        name = topic.encode()
        mark = _DEFLATED if len(payload) >= DEFLATE_FROM_BYTES else 0
        if mark:
            stream = zlib.compressobj(1, memLevel=6, strategy=zlib.Z_HUFFMAN_ONLY)  # digits seldom repeat
            payload = stream.compress(payload) + stream.flush()
        record = _HEADER.pack(zlib.crc32(name + payload), len(name) | mark, len(payload)) + name + payload
        try:
            file = self._file or self._open(now)
            segment = self._segments[-1]
            file.seek(segment.size_bytes)  # so a record that a full disk tore is overwritten
            rest = record + _END
            while rest:
                rest = rest[file.write(rest) :]
            segment.end, segment.size_bytes = self._count, segment.size_bytes + len(record)
        except OSError as error:
            self._warn(error)
            return
        self._failing = False
        if segment.size_bytes >= SEGMENT_BYTES:
            self.close()

    def trim(self, waiting: int, now: float, secured_at: float) -> None:
        """Let go of what was handed over before `secured_at`. The latest `waiting` messages have not been."""
        if self._file is not None:
            longest_s = STALLED_SEGMENT_S if self._segments[0].is_synced else SEGMENT_S
            if now - self._segments[-1].opened_at >= longest_s:
                self.close()
        closed = list(self._segments)[: -1 if self._file else None]
        handed = [segment for segment in closed if segment.end <= self._count - waiting]
        kept_bytes = sum(segment.size_bytes for segment in handed)
        for segment in handed:
            if segment.handed_at is None:
                segment.handed_at = now
            if segment.handed_at < secured_at or kept_bytes > KEEP_BYTES:
                kept_bytes -= segment.size_bytes
                self._release(self._segments.popleft().path)

    def overdue(self, now: float) -> list[Path]:
        """The files that the caller should now `sync`."""
        due = [each for each in self._segments if not each.is_synced and now - each.opened_at >= SYNC_AFTER_S]
        for segment in due:
            segment.is_synced = True
        return [segment.path for segment in due]

    def sync(self, paths: Sequence[Path]) -> None:
        """It blocks, and may run on another thread."""
        try:
            for path in (*paths, self._folder):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
        except OSError as error:
            self._warn(error)

    def clear(self) -> None:
        self.close()
        while self._segments:
            self._delete(self._segments.popleft().path)
        while self._spares:
            self._delete(self._spares.pop())

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()

    def _open(self, now: float) -> FileIO:
        self._number += 1
        path = self._folder / f"{self._number:012}.journal"
        self._folder.mkdir(parents=True, exist_ok=True)
        if self._spares:
            with suppress(FileNotFoundError):
                self._spares.pop().rename(path)
        path.touch()
        self._file = FileIO(path, "r+")
        self._segments.append(_Segment(path, now, self._count))
        return self._file

    def _release(self, path: Path) -> None:
        if len(self._spares) < MOST_SPARES:
            with suppress(OSError), FileIO(path, "r+") as file:
                file.write(_END)
                self._spares.append(path)
                return
        self._delete(path)

    def _delete(self, path: Path) -> None:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            self._warn(error)

    def _warn(self, error: OSError) -> None:
        if not self._failing:
            advice = "readings still flow, but a crash would lose the latest; check the disk"
            log.warning(
                "the MQTT journal fails", folder=str(self._folder), cause=error.strerror, advice=advice
            )
        self._failing = True


def _messages(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Up to the first record that a crash or a power cut left incomplete."""
    start = 0
    while start + _HEADER.size <= len(data):
        checksum, topic_bytes, payload_bytes = _HEADER.unpack_from(data, start)
        is_deflated, topic_bytes = topic_bytes & _DEFLATED, topic_bytes & ~_DEFLATED
        start += _HEADER.size
        body = data[start : start + topic_bytes + payload_bytes]
        if not topic_bytes or zlib.crc32(body) != checksum:
            return
        topic, payload = body[:topic_bytes].decode(errors="replace"), body[topic_bytes:]
        yield topic, zlib.decompress(payload) if is_deflated else payload
        start += len(body)

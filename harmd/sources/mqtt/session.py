"""What outlives the process: the client id, and a journal of messages that the broker will not send again.

A message is written to the journal before it is acknowledged, and stays until a checkpoint must have taken
it in. After a crash the journal is read again, and the engine drops what it already has. Putting off the
acknowledgement would do without a file, but stalls on any broker that allows few messages in flight.
"""

import os
import secrets
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import structlog

from harmd.core.errors import RunError

KEEP_S = 30.0  # after the engine was handed a message: three times the longest gap between checkpoints
KEEP_BYTES = 64 * 2**20  # of messages handed over; the engine's queue holds a quarter as much
SEGMENT_S, SEGMENT_BYTES = 10.0, 4 * 2**20
_HEADER = struct.Struct(">III")  # checksum, and the lengths of topic and payload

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


class Journal:
    """Numbered files, of which the last grows. If the disk fails, messages flow on without it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._segments: deque[_Segment] = deque()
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
        record = _HEADER.pack(zlib.crc32(name + payload), len(name), len(payload)) + name + payload
        try:
            file = self._file or self._open(now)
            segment = self._segments[-1]
            segment.end, segment.size_bytes = self._count, segment.size_bytes + len(record)
            while record:
                record = record[file.write(record) :]
        except OSError as error:
            self._warn(error)
            return
        self._failing = False
        if segment.size_bytes >= SEGMENT_BYTES:
            self.close()

    def trim(self, waiting: int, now: float) -> None:
        """Delete what is safe by now. The latest `waiting` messages have not been handed to the engine."""
        if self._file is not None and now - self._segments[-1].opened_at >= SEGMENT_S:
            self.close()
        closed = list(self._segments)[: -1 if self._file else None]
        handed = [segment for segment in closed if segment.end <= self._count - waiting]
        kept_bytes = sum(segment.size_bytes for segment in handed)
        for segment in handed:
            if segment.handed_at is None:
                segment.handed_at = now
            if now - segment.handed_at >= KEEP_S or kept_bytes > KEEP_BYTES:
                kept_bytes -= segment.size_bytes
                self._delete_oldest()

    def clear(self) -> None:
        self.close()
        while self._segments:
            self._delete_oldest()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()

    def _open(self, now: float) -> FileIO:
        self._number += 1
        path = self._folder / f"{self._number:012}.journal"
        self._folder.mkdir(parents=True, exist_ok=True)
        self._file = FileIO(path, "w")
        self._segments.append(_Segment(path, now, self._count))
        return self._file

    def _delete_oldest(self) -> None:
        try:
            self._segments.popleft().path.unlink(missing_ok=True)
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
        start += _HEADER.size
        body = data[start : start + topic_bytes + payload_bytes]
        if not topic_bytes or zlib.crc32(body) != checksum:
            return
        yield body[:topic_bytes].decode(errors="replace"), body[topic_bytes:]
        start += len(body)

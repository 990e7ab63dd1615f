"""The physical layer: a chain of records, each a tree of tagged collections, scalars and vectors.

No count or offset is believed before it is checked against the bytes that are there. Checksums are not
compared, as writers disagree on them; zlib checks what it inflates.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from harmd.sources.files.pqdif.ids import SIGNATURE, PqdifTag

MOST_RECORDS = 100_000
MOST_BODY_BYTES = 64 << 20  # inflated; the largest that was seen has 2 MB
MOST_INFLATED_BYTES = 512 << 20  # of all records, which are held in memory
MOST_ELEMENTS = 5_000_000  # of all records; a meter's day of harmonics has about 30,000
MOST_DEPTH = 16  # the standard's own collections go five deep

HEADER = struct.Struct("<16s16sIII20x")  # signature, tag, its own size, the body's size, the next header
ELEMENT = struct.Struct("<16sBBBxII")  # tag, kind, type, whether embedded, offset, size
COLLECTION, SCALAR, VECTOR = 1, 2, 3
TIMESTAMP = np.dtype([("days", "<u4"), ("seconds", "<f8")])
TEXT, WIDE_TEXT, GUID = np.dtype("S1"), np.dtype("V2"), np.dtype("V16")
TYPES: dict[int, np.dtype[Any]] = {
    1: np.dtype("u1"), 2: np.dtype("<u2"), 3: np.dtype("<u4"), 10: TEXT, 11: WIDE_TEXT,
    20: np.dtype("i1"), 21: np.dtype("<i2"), 22: np.dtype("<i4"),
    30: np.dtype("u1"), 31: np.dtype("<u2"), 32: np.dtype("<u4"), 40: np.dtype("<f4"), 41: np.dtype("<f8"),
    42: np.dtype("<c8"), 43: np.dtype("<c16"), 50: TIMESTAMP, 60: GUID,
}  # fmt: skip
LONGEST_TEXT = 200  # characters of a name that are kept
_EMBEDDED_AT, _EMBEDDED_BYTES = 20, 8
_TAGS = {tag.value: tag for tag in PqdifTag}
_DAMAGED = "The file is damaged, or its writer does not follow IEEE 1159.3. Copy or export it again."


class PqdifError(ValueError):
    """A file that cannot be read. The message has the cause and the way out."""


def damaged(cause: str) -> PqdifError:
    return PqdifError(f"{cause}. {_DAMAGED}")


def too_large(what: str) -> PqdifError:
    return PqdifError(f"{what}, which is more than harmd reads. Export a shorter period to each file.")


@dataclass(slots=True)
class Elements:
    """A collection, less the tags that harmd has no use for. A scalar is a vector of one value."""

    values: dict[PqdifTag, NDArray[Any]] = field(default_factory=dict)
    collections: list[tuple[PqdifTag, "Elements"]] = field(default_factory=list)

    def members(self, array: PqdifTag, member: PqdifTag) -> list["Elements"]:
        arrays = (inner for tag, inner in self.collections if tag is array)
        return [one for inner in arrays for tag, one in inner.collections if tag is member]

    def number(self, tag: PqdifTag) -> float | None:
        if (values := self.values.get(tag)) is None or not len(values):
            return None
        if values.dtype.kind not in "iuf" or not math.isfinite(number := float(values[0])):
            raise damaged(f"its {tag.name} is not a number")
        return number

    def nominal(self, tag: PqdifTag) -> float | None:
        """Writers that have no nominal value leave zero or NaN in its place."""
        try:
            number = self.number(tag)
        except PqdifError:
            return None
        return number if number and number > 0 else None

    def integer(self, tag: PqdifTag) -> int | None:
        return None if (number := self.number(tag)) is None else int(number)

    def guid(self, tag: PqdifTag) -> bytes:
        return self.values[tag][:1].tobytes() if tag in self.values else b""

    def text(self, tag: PqdifTag, encoding: str | None) -> str:
        """On one line, and printable. The standard names no encoding."""
        if (values := self.values.get(tag)) is None:
            return ""
        raw = values[:LONGEST_TEXT].tobytes()
        if values.dtype == WIDE_TEXT:
            text = raw.decode("utf-16-le", "replace")
        elif "\ufffd" in (text := raw.partition(b"\0")[0].decode(encoding or "utf-8", "replace")):
            text = raw.decode(encoding or "cp1252", "replace")
        return " ".join("".join(c if c.isprintable() else " " for c in text.partition("\0")[0]).split())


def records(file: BinaryIO) -> Iterator[tuple[int, PqdifTag | None, Elements]]:
    """Each record after the container, with its number from 1. Raises PqdifError."""
    compressed, inflated_bytes, elements = False, 0, 0
    for number, (tag, start, size) in enumerate(_chain(file), 1):
        try:
            file.seek(start)
            body = _inflated(file.read(size)) if compressed and size else file.read(size)
            if (inflated_bytes := inflated_bytes + len(body)) > MOST_INFLATED_BYTES:
                raise too_large(f"it brings the inflated file to over {MOST_INFLATED_BYTES >> 20} MB")
            parser = _BodyParser(body, MOST_ELEMENTS - elements)
            root = parser.collection(0, 1) if tag else Elements()
            elements += parser.elements
            if number == 1:
                compressed = _is_compressed(tag, root)
        except PqdifError as error:
            raise PqdifError(f"record {number}: {error}") from None
        if number > 1:
            yield number, tag, root


def _chain(file: BinaryIO) -> list[tuple[PqdifTag | None, int, int]]:
    """Each record's tag, and its body's place and size. So a broken chain is refused before any work."""
    file_bytes, at = file.seek(0, os.SEEK_END), 0
    found: dict[int, tuple[PqdifTag | None, int, int]] = {}
    while True:
        place = f"record {len(found) + 1}"
        if len(found) == MOST_RECORDS:
            raise too_large(f"{place}: the file has over {MOST_RECORDS:,} records")
        file.seek(at)
        if len(header := file.read(HEADER.size)) < HEADER.size:
            raise damaged(f"{place}: should begin at byte {at:,}, but the file is cut off at {file_bytes:,}")
        signature, tag, header_bytes, size, following = HEADER.unpack(header)
        if signature != SIGNATURE or header_bytes < HEADER.size:
            raise damaged(f"{place}: there is no record header at byte {at:,}")
        if (end := at + header_bytes + size) > file_bytes:
            raise damaged(f"{place}: should end at byte {end:,}, but the file is cut off at {file_bytes:,}")
        if size > MOST_BODY_BYTES:
            raise too_large(f"{place}: it has over {MOST_BODY_BYTES >> 20} MB")
        found[at] = _TAGS.get(tag), at + header_bytes, size
        if not following:
            return list(found.values())
        if following in found:
            raise damaged(f"{place}: links back to an earlier record, in a loop")
        at = following


def _is_compressed(tag: PqdifTag | None, container: Elements) -> bool:
    if tag is not PqdifTag.Container:
        raise damaged("it is not the container")
    style = container.integer(PqdifTag.CompressionStyleID) or 0
    algorithm = container.integer(PqdifTag.CompressionAlgorithmID) or 0
    if style and algorithm and (style, algorithm) != (2, 1):
        raise PqdifError(
            f"the file has compression style {style} and algorithm {algorithm}, which harmd does not read. "
            "Export it with zlib for each record, or with no compression."
        )
    return bool(style and algorithm)


def _inflated(stored: bytes) -> bytes:
    stream = zlib.decompressobj()
    try:
        body = stream.decompress(stored, MOST_BODY_BYTES + 1)
    except zlib.error:
        raise damaged("its compressed data cannot be inflated") from None
    if len(body) > MOST_BODY_BYTES:
        raise too_large(f"it inflates to over {MOST_BODY_BYTES >> 20} MB")
    if not stream.eof:
        raise damaged("its compressed data are cut off")
    return body


class _BodyParser:
    def __init__(self, body: bytes, most_elements: int) -> None:
        self.elements = 0
        self._body, self._most_elements = body, most_elements
        self._entered: set[int] = set()

    def collection(self, at: int, depth: int) -> Elements:
        if depth > MOST_DEPTH:
            raise damaged(f"its collections are nested over {MOST_DEPTH} deep")
        count = self._count(at, ELEMENT.size)
        self.elements += count
        if count and (at in self._entered or self.elements * ELEMENT.size > len(self._body)):
            raise damaged("its collections overlap, or hold one another in a loop")
        if self.elements > self._most_elements:
            raise too_large(f"it brings the file to over {MOST_ELEMENTS:,} elements")
        self._entered.add(at)
        found = Elements()
        for start in range(at + 4, at + 4 + count * ELEMENT.size, ELEMENT.size):
            guid, kind, physical_type, embedded, offset, _ = ELEMENT.unpack_from(self._body, start)
            if (tag := _TAGS.get(guid)) is None:
                continue
            if kind == COLLECTION:
                found.collections.append((tag, self.collection(offset, depth + 1)))
            elif kind not in (SCALAR, VECTOR) or (dtype := TYPES.get(physical_type)) is None:
                raise damaged(f"its {tag.name} is of an unknown kind ({kind}) or type ({physical_type})")
            elif kind == VECTOR:
                length = self._count(offset, dtype.itemsize)
                found.values[tag] = np.frombuffer(self._body, dtype, length, offset + 4)
            elif dtype.itemsize > (_EMBEDDED_BYTES if embedded else len(self._body) - offset):
                raise damaged(f"its {tag.name} lies outside the record")
            else:
                offset = start + _EMBEDDED_AT if embedded else offset
                found.values[tag] = np.frombuffer(self._body, dtype, 1, offset)
        return found

    def _count(self, at: int, item_bytes: int) -> int:
        if at + 4 > len(self._body):
            raise damaged(f"an offset of {at:,} points outside its {len(self._body):,} bytes")
        count = int.from_bytes(self._body[at : at + 4], "little")
        if at + 4 + count * item_bytes > len(self._body):
            raise damaged(f"a count of {count:,} does not fit into its {len(self._body):,} bytes")
        return count

"""Ethernet frames to each stream's samples, in bulk.

A stream's frames differ only in their counts, clock states, times and values. So one frame is parsed, and all
that equal it in every other byte are read as columns of one array.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Ints, Mask, Reals

ETHERTYPE, VLAN = b"\x88\xba", b"\x81\x00"
SIMULATE = 0x80  # in the first reserved byte
# The BER tags of IEC 61850-9-2's savPdu.
PDU, ASDU_COUNT, ASDU_LIST, ASDU = 0x60, 0x80, 0xA2, 0x30
SV_ID, COUNT, REVISION, REFRESH_TIME, SYNCH, DATA, GRANDMASTER = 0x80, 0x82, 0x83, 0x84, 0x85, 0x87, 0x89
CHANNEL_BYTES = 8  # a value and its quality
LONGEST_HEADER = 26  # addresses, a VLAN tag, the type, APPID, the length and two reserved words

Packet = tuple[float, bytes]  # when an Ethernet frame arrived, and its bytes


class StreamKey(NamedTuple):
    sv_id: str
    simulated: bool
    revision: int  # confRev
    channels: int


@dataclass(frozen=True, slots=True)
class Asdus:
    """Samples of one stream. Each array is indexed by sample."""

    arrival: Reals
    number: Ints  # smpCnt; once dated, samples since 1970
    synch: Ints  # smpSynch
    data: NDArray[np.int32]  # [sample, channel, value or quality]

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, samples: slice | Mask | Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[samples] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Self | None]) -> Self:
        given = [part for part in parts if part is not None]
        return cls(*(np.concatenate([getattr(part, field.name) for part in given]) for field in fields(cls)))


class Arrivals(NamedTuple):
    streams: dict[StreamKey, Asdus]  # in the order of arrival
    malformed: int  # frames


class _Template(NamedTuple):
    asdus: list[tuple[StreamKey, dict[int, slice]]]  # where each has its fields, by tag
    fixed: Ints  # the bytes that are the same in every frame


def decode(packets: Sequence[Packet]) -> Arrivals:
    """Frames of other protocols are passed over."""
    alike: dict[tuple[int, bytes], list[int]] = defaultdict(list)
    for position, (_, frame) in enumerate(packets):
        alike[len(frame), frame[:LONGEST_HEADER]].append(position)
    found: dict[StreamKey, list[tuple[Ints, Asdus]]] = defaultdict(list)
    malformed = 0
    for (size, header), members in alike.items():
        if (start := _start_of(header)) is None:
            continue
        rows = np.frombuffer(b"".join([packets[at][1] for at in members]), np.uint8).reshape(-1, size)
        positions, arrival = np.array(members), np.array([packets[at][0] for at in members])
        while len(rows):
            try:
                template = _template(rows[0].tobytes(), start)
            except (ValueError, LookupError):
                malformed += 1
                rows, positions, arrival = rows[1:], positions[1:], arrival[1:]
                continue
            same = (rows[:, template.fixed] == rows[0, template.fixed]).all(axis=1)
            own = rows[same]
            for key, at in template.asdus:
                count = np.ascontiguousarray(own[:, at[COUNT]]).view(">u2")[:, 0].astype(np.int64)
                data = np.ascontiguousarray(own[:, at[DATA]]).view(">i4").astype(np.int32)
                synch = own[:, at[SYNCH].start].astype(np.int64)
                asdus = Asdus(arrival[same], count, synch, data.reshape(len(own), -1, 2))
                found[key].append((positions[same], asdus))
            rows, positions, arrival = rows[~same], positions[~same], arrival[~same]
    streams = {}
    for key, parts in found.items():
        order = np.argsort(np.concatenate([positions for positions, _ in parts]), kind="stable")
        streams[key] = Asdus.join([asdus for _, asdus in parts])[order]
    return Arrivals(streams, malformed)


def _start_of(header: bytes) -> int | None:
    """Where APPID is. None in a frame of another protocol."""
    at = 16 if header[12:14] == VLAN else 12
    return at + 2 if header[at : at + 2] == ETHERTYPE else None


def _template(frame: bytes, start: int) -> _Template:
    """Raises ValueError or LookupError for a malformed frame."""
    tag, pdu = next(_elements(frame, slice(start + 8, len(frame))), (None, slice(0)))
    if tag != PDU:
        raise ValueError("no savPdu")
    parts = dict(_elements(frame, pdu))
    fixed, asdus = np.ones(pdu.stop, bool), []
    for tag, asdu in _elements(frame, parts[ASDU_LIST]):
        at = dict(_elements(frame, asdu))
        channels, spare = divmod(len(frame[at[DATA]]), CHANNEL_BYTES)
        if tag != ASDU or spare or not channels or (len(frame[at[COUNT]]), len(frame[at[SYNCH]])) != (2, 1):
            raise ValueError("not an ASDU of values with qualities")
        for varying in at.keys() & {COUNT, REFRESH_TIME, SYNCH, DATA, GRANDMASTER}:
            fixed[at[varying]] = False
        name = "".join(c if c.isprintable() else "?" for c in frame[at[SV_ID]].decode("ascii", "replace"))
        simulated = bool(frame[start + 4] & SIMULATE)
        asdus.append((StreamKey(name, simulated, int.from_bytes(frame[at[REVISION]]), channels), at))
    if len(asdus) != int.from_bytes(frame[parts[ASDU_COUNT]]):
        raise ValueError("noASDU is wrong")
    for other in parts.keys() - {ASDU_COUNT, ASDU_LIST}:  # a signature
        fixed[parts[other]] = False
    return _Template(asdus, np.flatnonzero(fixed))


def _elements(frame: bytes, within: slice) -> Iterator[tuple[int, slice]]:
    """The tag of each BER element, and where its content lies."""
    at = within.start
    while at < within.stop:
        tag, size, at = frame[at], frame[at + 1], at + 2
        if size & 0x80:
            size, at = int.from_bytes(frame[at : at + size - 0x80]), at + size - 0x80
        if at + size > within.stop:
            raise ValueError("cut short")
        yield tag, slice(at, at + size)
        at += size

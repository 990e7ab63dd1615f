"""A small writer of PQDIF. A collection is a list of (tag, value), and a value's type chooses its own."""

import struct
import zlib
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum

import numpy as np

from harmd.sources.files.pqdif.ids import SIGNATURE, Characteristic, QuantityType, ValueType
from harmd.sources.files.pqdif.ids import PqdifTag as T

START = datetime(2026, 3, 2, 6)
TYPES = {"i1": 20, "i2": 21, "i4": 22, "u1": 30, "u2": 31, "u4": 32, "f4": 40, "f8": 41}
VOLTAGE, CURRENT, POWER = 1, 2, 3
STAMPS, SECONDS, CYCLES, V, A, W, VAR, HZ, DEGREES, PERCENT = 1, 2, 3, 6, 7, 9, 10, 15, 17, 19


def _stamp(moment):
    since = moment - datetime(1899, 12, 30)
    return struct.pack("<Id", since.days, since.seconds + since.microseconds / 1e6)


def _encoded(value):
    """Its kind, type and bytes."""
    match value:
        case Enum():
            return 2, 60, value.value
        case int():
            return 2, 22, struct.pack("<i", value)
        case float():
            return 2, 41, struct.pack("<d", value)
        case datetime():
            return 2, 50, _stamp(value)
        case str():
            return 3, 10, struct.pack("<i", len(value.encode()) + 1) + value.encode() + b"\0"
        case tuple():
            return 3, 50, struct.pack("<i", len(value)) + b"".join(map(_stamp, value))
    return 3, TYPES[value.dtype.str[1:]], struct.pack("<i", len(value)) + value.tobytes()


def body(elements, shuffle=None, embed=True):
    data = bytearray()

    def collection(elements):
        elements = [(tag, value) for tag, value in elements if value is not None]
        if shuffle and len({tag for tag, _ in elements}) == len(elements):
            shuffle(elements)
        at = len(data)
        data.extend(struct.pack("<i", len(elements)) + bytes(28 * len(elements)))
        for n, (tag, value) in enumerate(elements):
            kind, physical, raw = (1, 0, b"") if isinstance(value, list) else _encoded(value)
            embedded, start = embed and kind == 2 and len(raw) <= 8, len(data)
            if kind == 1:
                collection(value)
            elif not embedded:
                data.extend(raw + bytes(-len(raw) % 4))
            link = raw if embedded else struct.pack("<ii", start, len(data) - start)
            guid = getattr(tag, "value", tag)
            struct.pack_into("<16sBBBx8s", data, at + 4 + 28 * n, guid, kind, physical, embedded, link)

    collection(elements)
    return bytes(data)


def chain(records, compress=True, style=2):
    """`records` are (tag, body), and follow a container."""
    container = body([(T.CompressionStyleID, style * compress), (T.CompressionAlgorithmID, int(compress))])
    stored = [(T.Container, container), *((t, zlib.compress(b) if compress else b) for t, b in records)]
    data = b""
    for n, (tag, raw) in enumerate(stored, 1):
        following = len(data) + 64 + len(raw) if n < len(stored) else 0
        data += struct.pack("<16s16siii20x", SIGNATURE, tag.value, 64, len(raw), following) + raw
    return data


@dataclass
class Series:
    values: object
    units: int
    kind: ValueType = ValueType.AVG
    characteristic: Characteristic = Characteristic.SPECTRA_HGROUP
    storage: int = 1
    scale: float | None = None
    offset: float | None = None
    share: tuple = (None, None)
    nominal: float | None = None


@dataclass
class Channel:
    name: str
    quantity: int
    phase: int
    series: list = field(default_factory=list)
    layout: QuantityType = QuantityType.VALUELOG
    group: int | None = None
    hertz: float | None = None
    ratio: float | None = None


def steps(count, step, units=SECONDS):
    return Series(np.array([1.0, count, step]), units, ValueType.TIME, storage=4)


def _definition(channel):
    series = [
        [
            (T.ValueTypeID, s.kind),
            (T.QuantityUnitsID, s.units),
            (T.QuantityCharacteristicID, s.characteristic),
            (T.StorageMethodID, s.storage),
            (T.SeriesNominalQuantity, s.nominal),
        ]
        for s in channel.series
    ]
    return [
        (T.ChannelName, channel.name),
        (T.PhaseID, channel.phase),
        (T.QuantityMeasuredID, channel.quantity),
        (T.QuantityTypeID, channel.layout),
        (b"a vendor's tag..", "anything"),
        (T.SeriesDefns, [(T.OneSeriesDefn, one) for one in series]),
    ]


def _instance(channel, index):
    series = [
        [
            (T.SeriesValues, s.values),
            (T.SeriesScale, s.scale),
            (T.SeriesOffset, s.offset),
            (T.SeriesShareChannelIdx, s.share[0]),
            (T.SeriesShareSeriesIdx, s.share[1]),
        ]
        for s in channel.series
    ]
    return [
        (T.ChannelDefnIdx, index),
        (T.ChannelGroupID, channel.group),
        (T.ChannelFrequency, channel.hertz),
        (T.SeriesInstances, [(T.OneSeriesInstance, one) for one in series]),
    ]


def records(*observations, name="bay 1", hertz=50.0, utc_offset_s=None, **style):
    """An observation is its channels, or (start, channels). Channels of one name share a definition."""
    observations = [one if isinstance(one, tuple) else (START, one) for one in observations]
    defined = {channel.name: channel for _, channels in observations for channel in channels}
    index = {key: n for n, key in enumerate(defined)}
    ratios = [
        [(T.ChannelDefnIdx, index[key]), (T.XDSystemSideRatio, c.ratio), (T.XDMonitorSideRatio, 1.0)]
        for key, c in defined.items()
    ]
    source = [
        (T.NameDS, name),
        (T.UTCtoLST, utc_offset_s),
        (T.ChannelDefns, [(T.OneChannelDefn, _definition(c)) for c in defined.values()]),
    ]
    settings = [
        (T.NominalFrequency, hertz),
        (T.UseTransducer, 1),
        (T.ChannelSettingsArray, [(T.OneChannelSetting, one) for one in ratios]),
    ]
    trees = [(T.RecDataSource, source), (T.RecMonitorSettings, settings)]
    for start, channels in observations:
        instances = [(T.OneChannelInst, _instance(c, index[c.name])) for c in channels]
        trees.append((T.RecObservation, [(T.TimeStart, start), (T.ChannelInstances, instances)]))
    return [(tag, body(tree, **style)) for tag, tree in trees]

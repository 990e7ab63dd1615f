"""The logical layer: observations, whose channels and series get their meaning from the data source."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from harmd.core.arrays import Reals
from harmd.sources.contract import EARLIEST_S, LARGEST_VALUE, LATEST_S, YEARS
from harmd.sources.files.pqdif.ids import (
    PHASE_IDS,
    QUANTITIES_MEASURED,
    Characteristic,
    PqdifTag,
    QuantityType,
    QuantityUnits,
    StorageMethod,
    ValueType,
)
from harmd.sources.files.pqdif.physical import TIMESTAMP, Elements, PqdifError, damaged, records, too_large
from harmd.sources.files.stamps import DAY_S

MOST_SERIES_VALUES = 4_000_000  # as many samples as `harmd impedance` holds
MOST_FILE_VALUES = 100_000_000  # with increments and shared series expanded
MOST_SHARES = 16  # from one series to the next; writers need one
DAY_OF_1970 = 25569  # day 0 is 1899-12-30, although the standard's header says 1900-01-01

_QUANTITY_TYPES = {kind.value: kind for kind in QuantityType}
_VALUE_TYPES = {kind.value: kind for kind in ValueType}
_CHARACTERISTICS = {kind.value: kind for kind in Characteristic}


@dataclass(frozen=True, slots=True)
class PqdifSeries:
    """None is an identifier that harmd has no use for."""

    value_type: ValueType | None
    characteristic: Characteristic | None
    units: int
    nominal: float | None
    increments: bool
    scaled: bool
    stored: NDArray[Any]
    scale: float = 1
    offset: float = 0
    length: int = 0

    def values(self) -> Reals:
        """NaN where one is missing. Time stamps are seconds since 1970 on the instrument's clock."""
        if self.stored.dtype == TIMESTAMP:
            return _wall_s(self.stored)
        with np.errstate(all="ignore"):
            values = (np.abs(self.stored) if self.stored.dtype.kind == "c" else self.stored).astype(float)
            if self.increments and self.length:
                rates = values[1 : 1 + 2 * int(values[0])]
                steps = np.repeat(rates[1::2], rates[::2].astype(np.int64))
                values = np.append(0, np.cumsum(steps[:-1]))
            values = values[: self.length] * self.scale + self.offset
            return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)


@dataclass(frozen=True, slots=True)
class PqdifChannel:
    """A definition, or with its series' values an instance of it."""

    index: int  # of the definition
    name: str
    quantity: str | None
    phase: str | None
    layout: QuantityType | None
    series: tuple[PqdifSeries, ...]
    ratio: float = 1  # of its transducer, and not yet applied
    group: int | None = None
    frequency_hz: float | None = None
    repeated: bool = False  # its observation has further instances of the definition

    def first(self, *value_types: ValueType) -> PqdifSeries | None:
        """The series with values that has the earliest of these types."""
        return next(
            (s for kind in value_types for s in self.series if s.value_type is kind and s.length), None
        )


@dataclass(frozen=True, slots=True)
class PqdifObservation:
    record: int
    source: str
    start_s: float  # since 1970, on the instrument's clock
    channels: tuple[PqdifChannel, ...]
    nominal_hz: float | None
    utc_offset_s: float | None  # of the place's standard time
    wants_calibration: bool


def observations(file: BinaryIO, encoding: str | None = None) -> list[PqdifObservation]:
    """In the file's order. Raises PqdifError.

    Each goes by the last data source and settings before it, as their Effective times cannot be trusted.
    """
    found, decoder = [], _ObservationDecoder(encoding)
    for number, tag, record in records(file):
        try:
            if tag is PqdifTag.RecDataSource:
                decoder.define(record)
            elif tag is PqdifTag.RecMonitorSettings:
                decoder.set_up(record)
            elif tag is PqdifTag.RecObservation:
                found.append(decoder.observation(number, record))
        except PqdifError as error:
            raise PqdifError(f"record {number}: {error}") from None
    return found


class _ObservationDecoder:
    def __init__(self, encoding: str | None) -> None:
        self._encoding, self._values = encoding, 0
        self._source, self._settings, self._name = Elements(), Elements(), ""
        self._definitions: list[PqdifChannel] = []
        self._ratios: dict[int | None, float] = {}

    def define(self, source: Elements) -> None:
        if (name := source.text(PqdifTag.NameDS, self._encoding)) != self._name and self._definitions:
            self.set_up(Elements())  # they were another instrument's
        self._source, self._name = source, name
        self._definitions = [
            PqdifChannel(
                index,
                channel.text(PqdifTag.ChannelName, self._encoding) or f"#{index + 1}",
                QUANTITIES_MEASURED.get(channel.integer(PqdifTag.QuantityMeasuredID) or 0),
                PHASE_IDS.get(channel.integer(PqdifTag.PhaseID) or 0),
                _QUANTITY_TYPES.get(channel.guid(PqdifTag.QuantityTypeID)),
                tuple(map(_defined, channel.members(PqdifTag.SeriesDefns, PqdifTag.OneSeriesDefn))),
            )
            for index, channel in enumerate(source.members(PqdifTag.ChannelDefns, PqdifTag.OneChannelDefn))
        ]

    def set_up(self, settings: Elements) -> None:
        self._settings, self._ratios = settings, {}
        if settings.number(PqdifTag.UseTransducer):
            for channel in settings.members(PqdifTag.ChannelSettingsArray, PqdifTag.OneChannelSetting):
                system = channel.number(PqdifTag.XDSystemSideRatio)
                if system and (monitor := channel.number(PqdifTag.XDMonitorSideRatio)):
                    if not 1 / LARGEST_VALUE < system / monitor < LARGEST_VALUE:
                        raise damaged(f"a transducer has the ratio {system:g} to {monitor:g}")
                    self._ratios[channel.integer(PqdifTag.ChannelDefnIdx)] = system / monitor

    def observation(self, number: int, record: Elements) -> PqdifObservation:
        start = record.values.get(PqdifTag.TimeStart)
        if start is None or start.dtype != TIMESTAMP or not len(start):
            raise damaged("its TimeStart is missing, or is not a time stamp")
        if not EARLIEST_S <= (start_s := float(_wall_s(start[:1])[0])) < LATEST_S:
            raise damaged(f"its TimeStart is not between {YEARS[0]} and {YEARS[-1]}")
        instances = record.members(PqdifTag.ChannelInstances, PqdifTag.OneChannelInst)
        stored = [one.members(PqdifTag.SeriesInstances, PqdifTag.OneSeriesInstance) for one in instances]
        defined = [self._definition(*both) for both in zip(instances, stored, strict=True)]
        uses = Counter(definition.index for definition in defined)
        channels = tuple(
            replace(
                definition,
                series=tuple(self._series(at, n, defined, stored) for n in range(len(stored[at]))),
                ratio=self._ratios.get(definition.index, 1),
                group=instance.integer(PqdifTag.ChannelGroupID),
                frequency_hz=instance.number(PqdifTag.ChannelFrequency),
                repeated=uses[definition.index] > 1,
            )
            for at, (instance, definition) in enumerate(zip(instances, defined, strict=True))
        )
        return PqdifObservation(
            number,
            self._name,
            start_s,
            channels,
            self._settings.nominal(PqdifTag.NominalFrequency),
            self._source.number(PqdifTag.UTCtoLST),
            bool(self._settings.number(PqdifTag.UseCalibration)),
        )

    def _definition(self, instance: Elements, stored: list[Elements]) -> PqdifChannel:
        index, count = instance.integer(PqdifTag.ChannelDefnIdx), len(self._definitions)
        if index is None or not 0 <= index < count:
            raise damaged(f"it refers to channel {index}, but {count} channels are defined before it")
        if len(stored) > len((definition := self._definitions[index]).series):
            raise damaged(f'its channel "{definition.name}" has more series than are defined')
        return definition

    def _series(
        self, at: int, n: int, defined: list[PqdifChannel], stored: list[list[Elements]]
    ) -> PqdifSeries:
        """A shared series counts the channels of its observation, and may have a scale of its own."""
        own, name, chain = defined[at].series[n], defined[at].name, [stored[at][n]]
        while not len(values := chain[-1].values.get(PqdifTag.SeriesValues, own.stored)):
            to_channel = chain[-1].integer(PqdifTag.SeriesShareChannelIdx)
            to_series = chain[-1].integer(PqdifTag.SeriesShareSeriesIdx)
            if to_channel is None or to_series is None:
                return own
            if not (0 <= to_channel < len(stored) and 0 <= to_series < len(stored[to_channel])):
                raise damaged(f'its channel "{name}" shares a series that does not exist')
            if len(chain) > MOST_SHARES:
                raise damaged(f'its channel "{name}" shares a series in a loop')
            at, n = to_channel, to_series
            chain.append(stored[at][n])
        owner = defined[at].series[n]
        if values.dtype.kind not in "iufc" and values.dtype != TIMESTAMP:
            if own.value_type is ValueType.TIME:
                raise damaged(f'its channel "{name}" has text for its times')
            return own
        increments = owner.increments and values.dtype != TIMESTAMP
        length = _expanded_length(values, name) if increments else len(values)
        if length > MOST_SERIES_VALUES:
            raise too_large(f'its channel "{name}" has over {MOST_SERIES_VALUES:,} values')
        self._values += max(length, len(values))
        if self._values > MOST_FILE_VALUES:
            raise too_large(f"it brings the file to over {MOST_FILE_VALUES:,} values")
        scaled = own.scaled or owner.scaled
        scale = _inherited(chain, PqdifTag.SeriesScale, 1) if scaled else 1
        offset = _inherited(chain, PqdifTag.SeriesOffset, 0) if scaled or increments else 0
        return replace(own, increments=increments, stored=values, scale=scale, offset=offset, length=length)


def _defined(series: Elements) -> PqdifSeries:
    storage = series.integer(PqdifTag.StorageMethodID) or 0
    return PqdifSeries(
        _VALUE_TYPES.get(series.guid(PqdifTag.ValueTypeID)),
        _CHARACTERISTICS.get(series.guid(PqdifTag.QuantityCharacteristicID)),
        series.integer(PqdifTag.QuantityUnitsID) or QuantityUnits.NONE,
        series.nominal(PqdifTag.SeriesNominalQuantity),
        bool(storage & StorageMethod.INCREMENT.value),
        bool(storage & StorageMethod.SCALED.value),
        np.zeros(0),
    )


def _inherited(chain: list[Elements], tag: PqdifTag, default: float) -> float:
    return next((number for series in chain if (number := series.number(tag)) is not None), default)


def _expanded_length(values: NDArray[Any], name: str) -> int:
    """Of increments, which are the number of rates, and then a count and a step for each."""
    if values.dtype.kind != "c" and 0 <= (rates := float(values[0])) <= (len(values) - 1) // 2:
        with np.errstate(all="ignore"):
            counts = values[1 : 1 + 2 * int(rates) : 2].astype(float)
        if (
            rates.is_integer()
            and ((counts >= 0) & (counts < LARGEST_VALUE) & (counts == counts.round())).all()
        ):
            return int(counts.sum())
    raise damaged(f'its channel "{name}" has increments that are not counts and steps')


def _wall_s(stamps: NDArray[Any]) -> Reals:
    with np.errstate(all="ignore"):
        wall_s: Reals = (stamps["days"].astype(float) - DAY_OF_1970) * DAY_S + stamps["seconds"]
    return wall_s

"""What a trend's series holds, and of which order: by the file's own fields first, and by its name last."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.frames import HIGHEST_ORDER
from harmd.sources.contract import LARGEST_VALUE
from harmd.sources.files.pqdif.ids import Characteristic, QuantityType, QuantityUnits, ValueType
from harmd.sources.files.pqdif.logical import PqdifChannel, PqdifSeries
from harmd.sources.files.pqdif.physical import PqdifError, damaged

WHOLE_ORDER = 0.02  # a frequency this near to a multiple is a harmonic; the next 5 Hz bin is 0.08 away
SPECTRA = (Characteristic.SPECTRA, Characteristic.SPECTRA_HGROUP)
_MEANS = (ValueType.AVG, ValueType.VAL, ValueType.INST)
_ANGLES = (ValueType.PHASEANGLE_AVG, ValueType.PHASEANGLE)
_OF_FUNDAMENTAL = (Characteristic.P_FUND, Characteristic.Q_FUND, Characteristic.ANGLE_FUND)
_ACTIVE = (Characteristic.P, Characteristic.P_FUND, Characteristic.P_HARMONIC)
_REACTIVE = (Characteristic.Q, Characteristic.Q_FUND)
_PERCENT_GAINS = {int(QuantityUnits.PERCENT): 1, int(QuantityUnits.PERUNIT): 100}
_NAMED_ORDER = re.compile(
    r"(?:(?<![a-z])[uvipq]?h[dr]?|harm(?:onic)?s?|hrms|order)[ _#]*(\d{1,3})(?![\d.]|\s*(?:-|to\b|\.\.))"
    r"|(?<![\d.])(\d{1,3})(?:st|nd|rd|th)\b"
)
_INTERHARMONIC = re.compile(r"inter.?harm|zwischenharm")
_MAYBE_INTERHARMONIC = re.compile(r"(?<![a-z])[uvi]?ih[dgr]?(?![a-z])")


class TrendKey(NamedTuple):
    """The series with one key differ in their order alone."""

    quantity: str  # as in a mapping file
    phase: str
    percent: bool
    role: str  # "spectrum", "fundamental", "rms" or "thd"
    characteristic: Characteristic | None
    family: str  # the channel's name, less its numbers

    @property
    def doubtful(self) -> bool:
        """IH stands for interharmonic, individual harmonic or current harmonic, as the writer pleases."""
        return bool(_MAYBE_INTERHARMONIC.search(self.family))


@dataclass(frozen=True)
class TrendSeries:
    key: TrendKey
    order: int  # 1 unless it is of a spectrum
    values: Reals
    nominal: float | None


def trend_series(channel: PqdifChannel, nominal_hz: float | None, order: int | None) -> Iterator[TrendSeries]:
    """Those that harmd uses. `order` overrules the channel's own. Raises PqdifError."""
    name = channel.name.casefold()
    if not (channel.quantity and channel.phase and channel.layout) or _INTERHARMONIC.search(name):
        return
    series = [one for one in channel.series if one.length]
    axis = next((one for one in series if _is_frequency(one)), None)
    if channel.layout is QuantityType.WAVEFORM or (channel.layout is QuantityType.RESPONSE and not axis):
        return
    for one, characteristic in _chosen([one for one in series if not _is_frequency(one)]):
        if not (quantity := _quantity(channel, one, characteristic)):
            continue
        percent = one.units in _PERCENT_GAINS
        key = TrendKey(quantity, channel.phase, percent, "spectrum", characteristic, _family(name))
        if channel.layout is QuantityType.RESPONSE and axis:
            if one.length != axis.length:
                raise damaged(f'its channel "{channel.name}" has not one value for each frequency')
            values, orders = _values(one), _orders(axis.values(), nominal_hz, channel)
            for at in np.flatnonzero(orders).tolist():
                yield TrendSeries(key, int(orders[at]), values[at : at + 1], one.nominal)
        elif characteristic is Characteristic.TOTAL_THD:
            if percent and "tdd" not in name:
                yield TrendSeries(key._replace(role="thd"), 1, _values(one), None)
        elif (own := order or _order(channel, characteristic, nominal_hz)) is None:
            if characteristic is Characteristic.RMS and quantity == channel.quantity and not percent:
                yield TrendSeries(key._replace(role="rms"), 1, _values(one), one.nominal)
        elif 1 <= own <= HIGHEST_ORDER:
            stands_alone = characteristic not in SPECTRA or (_named_order(name) == 1 and not channel.repeated)
            role = "fundamental" if own == 1 and stands_alone else "spectrum"
            yield TrendSeries(key._replace(role=role), own, _values(one), one.nominal)


def _is_frequency(series: PqdifSeries) -> bool:
    return series.units == QuantityUnits.HERTZ or series.value_type is ValueType.FREQUENCY


def _chosen(series: list[PqdifSeries]) -> Iterator[tuple[PqdifSeries, Characteristic | None]]:
    """The mean of each characteristic, and the angle, which is of the first of them."""
    means: dict[tuple[Characteristic | None, int], PqdifSeries] = {}
    for kind in _MEANS:
        for one in series:
            if one.value_type is kind:
                means.setdefault((one.characteristic, one.units), one)
    yield from ((one, one.characteristic) for one in means.values())
    first = next(iter(means.values()), None)
    kinds = _ANGLES if not first or first.value_type is ValueType.AVG else _ANGLES[::-1]
    if angle := next((one for kind in kinds for one in series if one.value_type is kind), None):
        yield angle, (first or angle).characteristic


def _quantity(
    channel: PqdifChannel, series: PqdifSeries, characteristic: Characteristic | None
) -> str | None:
    """The quantity measured counts for more than the unit, which writers get wrong."""
    units = series.units
    if characteristic is None:
        return None
    if channel.quantity == "power":
        if series.value_type in _ANGLES or units not in (QuantityUnits.WATTS, QuantityUnits.VARS):
            return None
        if characteristic in SPECTRA:
            return "active_power" if units == QuantityUnits.WATTS else "reactive_power"
        return (
            "active_power" if characteristic in _ACTIVE else "reactive_power" * (characteristic in _REACTIVE)
        )
    if units == QuantityUnits.DEGREES or (series.value_type in _ANGLES and units == QuantityUnits.NONE):
        return f"{channel.quantity}_angle"
    is_magnitude = series.value_type not in _ANGLES and characteristic is not Characteristic.ANGLE_FUND
    known = units in (QuantityUnits.VOLTS, QuantityUnits.AMPS, *_PERCENT_GAINS)
    return channel.quantity if is_magnitude and known else None


def _values(series: PqdifSeries) -> Reals:
    """What is too small to divide by is zero."""
    values = series.values() * _PERCENT_GAINS.get(series.units, 1)
    return np.where(np.abs(values) < 1 / LARGEST_VALUE, 0, values)


def _family(name: str) -> str:
    return re.sub(r"\d+(?:st|nd|rd|th)?", "#", name)


def _order(
    channel: PqdifChannel, characteristic: Characteristic | None, nominal_hz: float | None
) -> int | None:
    """None for a total, and 0 for what lies between the orders.

    Some writers give every channel the mains frequency or a group, so those count only in a spectrum.
    """
    if characteristic in _OF_FUNDAMENTAL:
        return 1
    named = _named_order(channel.name.casefold())
    if not (channel.repeated or characteristic in (*SPECTRA, Characteristic.P_HARMONIC)):
        return named
    by_frequency = None
    if channel.frequency_hz and (nominal_hz or not channel.group):
        by_frequency = int(_orders(np.array([channel.frequency_hz]), nominal_hz, channel)[0])
    if by_frequency not in (None, 1):
        return by_frequency
    if channel.repeated:
        return by_frequency if channel.group is None else channel.group or by_frequency
    if (channel.group or 0) > 1:
        return channel.group
    return named or (channel.group or by_frequency if characteristic in SPECTRA else None)


def _named_order(name: str) -> int | None:
    if found := _NAMED_ORDER.search(name):
        return int(found[1] or found[2])
    return 1 if "fund" in name and "%" not in name else None


def _orders(frequency_hz: Reals, nominal_hz: float | None, channel: PqdifChannel) -> Reals:
    """0 for a frequency that is none of the harmonics."""
    if not nominal_hz:
        raise PqdifError(
            f'its channel "{channel.name}" goes by frequency, and the file names none. Give --config.'
        )
    multiples = frequency_hz / nominal_hz
    orders = np.round(multiples)
    return np.where(
        (np.abs(multiples - orders) < WHOLE_ORDER) & (orders >= 1) & (orders <= HIGHEST_ORDER), orders, 0
    )

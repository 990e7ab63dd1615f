"""One instrument's trends as readings.

Its series are joined across observations, one spectrum is chosen for each quantity and phase, and that is
checked against the file's own rms and THD. The rest is as for an analyser's export.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.core.frames import Frames
from harmd.core.wording import ranges
from harmd.sources.files.context import Context, listed
from harmd.sources.files.exports.assembly import SAME_READING, Assembly
from harmd.sources.files.exports.column_names import PHASE_NAMES
from harmd.sources.files.exports.plan import ExportChannel
from harmd.sources.files.exports.table import SheetPiece
from harmd.sources.files.pqdif.clock import PqdifClock
from harmd.sources.files.pqdif.ids import Characteristic, QuantityType, ValueType
from harmd.sources.files.pqdif.logical import MOST_FILE_VALUES, PqdifChannel, PqdifObservation
from harmd.sources.files.pqdif.meanings import SPECTRA, TrendKey, trend_series
from harmd.sources.files.pqdif.physical import PqdifError, damaged, too_large

TOUCHING_S = 1e-3  # a period's end and the next one's start, which one writer stamps 1 us apart
THD_RATIO = 1.5  # means of the orders and the mean THD, or lines and groups, differ by less
THD_FLOOR_PCT = 0.5  # orders that round to zero, and noise, account for this much
FULL_SPECTRUM = range(2, 26)  # these orders hold most of any real THD
MOST_OF_RMS = 1.1  # no fundamental exceeds its rms; peak values would give 1.41
LEAST_OF_RMS_V = 0.8  # a voltage's fundamental at a THD of 75 %
NEAR_NOMINAL = 0.2
MOST_TRENDS = 1000  # of one instrument, whatever their orders; a meter has under a hundred
_UNITS = {"voltage": "V", "current": "A"}
_MAGNITUDES = tuple(_UNITS)
_FLAGGING = (Characteristic.FLAGGING, Characteristic.FLAGGING_IEC_61000_4_30)
_WAY_OUT = 'Check the export, or leave out the wrong channel with --map and quantity = "ignore".'


@dataclass(frozen=True)
class _Trend:
    key: TrendKey
    name: str
    nominal: float | None
    time: Reals  # ascending
    orders: dict[int, Reals]

    def at(self, time: Reals) -> Reals:
        """Its order 1 at those times. NaN where it has none, and throughout if its period is another."""
        own_s, step_s = _step_s(self.time), _step_s(time)
        if own_s and step_s and abs(own_s - step_s) > SAME_READING * step_s:
            return np.full(len(time), np.nan)
        reach_s = max(SAME_READING * step_s, TOUCHING_S)
        nearest = np.minimum(np.searchsorted(self.time, time - reach_s), len(self.time) - 1)
        return np.where(np.abs(self.time[nearest] - time) <= reach_s, self.orders[1][nearest], np.nan)


class Trends:
    """Raises PqdifError."""

    def __init__(
        self,
        path: Path,
        observations: Sequence[PqdifObservation],
        clock: PqdifClock,
        nominal_hz: float | None,
        context: Context,
    ) -> None:
        self._path, self._context, self._cells = path, context, 0
        self._parts: dict[TrendKey, dict[int, list[tuple[Reals, Reals]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._labels: dict[TrendKey, tuple[str, float | None]] = {}
        self._ratios: dict[TrendKey, float] = {}
        self._flagged: list[Reals] = []
        self._stamps_settled = False
        self._spectral: dict[str, None] = {}  # the names of channels that the file calls spectra
        self._understood: set[str] = set()
        self.dropped: dict[str, list[str]] = defaultdict(list)  # the names of spectra, by the reason
        for observation in observations:
            for channel in observation.channels:
                self._add(observation, channel, clock, nominal_hz)
        if len(self._parts) > MOST_TRENDS:
            raise too_large(f"it has over {MOST_TRENDS:,} different trends")
        self._trends = [self._joined(key) for key in self._parts]
        rivals: dict[tuple[str, str], list[_Trend]] = defaultdict(list)
        for trend in self._trends:
            if trend.key.role == "spectrum" and self._is_sound(trend):
                rivals[trend.key.quantity, trend.key.phase].append(trend)
        if unclear := [name for name in self._spectral if name not in self._understood]:
            self.dropped["spectra with no phase, order or unit that harmd can use"] = unclear
        self._spectra = {place: _best(trends) for place, trends in rivals.items()}

    def __bool__(self) -> bool:
        return any(quantity in _MAGNITUDES for quantity, _ in self._spectra)

    def frames(self, meter: str) -> Iterator[Frames]:
        spectra = [trend for trend in self._spectra.values() if trend.key.quantity in _MAGNITUDES]
        for trend in spectra:
            self._check(trend)
        time = np.unique(np.concatenate([trend.time for trend in spectra]))
        shift_s = self._shift_s(spectra)
        pieces = [self._piece(trend, meter) for trend in self._spectra.values()]
        for quantity, phase in {(trend.key.quantity, trend.key.phase): 0 for trend in self._trends}:
            spectrum = self._spectra.get((quantity, phase))
            wanted = quantity not in _MAGNITUDES and not (spectrum and 1 in spectrum.orders)
            if wanted and (found := self._beside(quantity, phase, "fundamental", time)):
                pieces.append(self._piece(replace(found[0], time=time, orders={1: found[1]}), meter))
        used = (f'{t.key.quantity} {t.key.phase} from "{t.name}"' for t in self._spectra.values())
        orders = ranges(sorted({order for trend in spectra for order in trend.orders}))
        self._note(f'meter "{meter}" has orders {orders} at {len(time):,} times: {", ".join(used)}')
        pieces = [replace(piece, time=np.round(piece.time + shift_s, 6)) for piece in pieces]
        return Assembly(meter, pieces, self._context).frames()

    def _add(
        self,
        observation: PqdifObservation,
        channel: PqdifChannel,
        clock: PqdifClock,
        nominal_hz: float | None,
    ) -> None:
        order = None
        for entry in self._context.mapping.entries_for(channel.name, channel.index):
            if entry.quantity == "ignore":
                return
            quantity = entry.quantity if entry.quantity in _MAGNITUDES else channel.quantity
            channel = replace(channel, phase=entry.phase or channel.phase, quantity=quantity)
            order = entry.order or order
        if channel.quantity and any(one.length and one.characteristic in SPECTRA for one in channel.series):
            self._spectral[channel.name] = None
        try:
            found = list(trend_series(channel, nominal_hz, order))
        except PqdifError as error:
            raise PqdifError(f"record {observation.record}: {error}") from None
        flags = [
            series.values()
            for series in channel.series
            if series.characteristic in _FLAGGING
            and series.value_type is not ValueType.TIME
            and series.length
        ]
        if not found and not flags:
            return
        self._understood.add(channel.name)
        if channel.layout is QuantityType.RESPONSE:
            time = np.array([clock.start(observation)])
        else:
            time = clock.moments(observation, channel, nominal_hz)
        if any(len(values) != len(time) for values in (*flags, *(one.values for one in found))):
            raise damaged(
                f'record {observation.record}: its channel "{channel.name}" has not one value for each time'
            )
        self._flagged += [time[np.abs(values) > 0] for values in flags]
        for one in found:
            rows = slice(1, None, 2) if _is_written_twice(time, one.values) else slice(None)
            self._stamps_settled |= bool(rows.start)
            is_scaled = not (one.key.percent or one.key.quantity.endswith("angle"))
            key, ratio = one.key, channel.ratio if is_scaled else 1
            self._parts[key][one.order].append((np.round(time[rows], 3), one.values[rows] * ratio))
            self._labels.setdefault(key, (channel.name, one.nominal))
            self._ratios[key] = ratio

    def _joined(self, key: TrendKey) -> _Trend:
        """A value that is given twice is used only if both agree."""
        parts = {order: np.concatenate(own, axis=1) for order, own in sorted(self._parts[key].items())}
        time = np.unique(np.concatenate([own[0] for own in parts.values()]))
        self._cells += len(time) * len(parts)
        if self._cells > MOST_FILE_VALUES:
            raise too_large(f"its trends spread over more than {MOST_FILE_VALUES:,} times and orders")
        orders = {}
        for order, (own, values) in parts.items():
            (low, high), rows = np.full((2, len(time)), np.nan), np.searchsorted(time, own)
            np.fmin.at(low, rows, values)
            np.fmax.at(high, rows, values)
            wrong = (high > low) | ((low < 0) & (key.quantity in _MAGNITUDES))
            orders[order] = np.where(wrong, np.nan, low)
            if key.role == "spectrum":
                what = f"Values in {self._path} that are negative or contradict another, left out"
                self._context.tally.count(what, int(wrong.sum()))
        return _Trend(key, *self._labels[key], time, orders)

    def _is_sound(self, trend: _Trend) -> bool:
        is_magnitude = trend.key.quantity in _MAGNITUDES
        if is_magnitude and set(trend.orders) == {1}:
            if any(
                t.key[:2] == trend.key[:2] and max(t.orders) > 1 and not t.key.doubtful for t in self._trends
            ):
                return False  # it serves the other spectrum as its fundamental
            reason = "spectra with order 1 alone"
        elif trend.key.quantity == "voltage" and not any((v > 0).any() for v in trend.orders.values()):
            reason = "voltages that are zero throughout"
        elif trend.key.doubtful and not (is_magnitude and self._may_be_harmonics(trend)):
            reason = "interharmonics, by their name"
        else:
            return True
        self.dropped[reason].append(trend.name)
        return False

    def _may_be_harmonics(self, trend: _Trend) -> bool:
        """Only if the file has no others, and its THD bears them out."""
        others = (t.key for t in self._trends if t.key.role == "spectrum" and not t.key.doubtful)
        if any(key[:2] == trend.key[:2] for key in others) or not (thd := self._thd_pct(trend)):
            return False
        return thd[1] / THD_RATIO <= thd[0] <= thd[1] * THD_RATIO

    def _beside(self, quantity: str, phase: str, role: str, time: Reals) -> tuple[_Trend, Reals] | None:
        """The trend of one value, not in percent unless it is THD, that has most of these times."""
        found = [
            (trend, trend.at(time))
            for trend in self._trends
            if trend.key[:3] == (quantity, phase, role == "thd") and 1 in trend.orders
            if trend.key.role == role or (role == "fundamental" and self._has_fundamental(trend))
        ]
        best = max(found, key=lambda both: int(np.isfinite(both[1]).sum()), default=None)
        return best if best and np.isfinite(best[1]).any() else None

    def _has_fundamental(self, trend: _Trend) -> bool:
        """A spectrum's order 1 alone may be another channel's data."""
        return (
            trend.key.role == "spectrum"
            and not trend.key.doubtful
            and (len(trend.orders) > 1 or trend.key.quantity not in _MAGNITUDES)
        )

    def _fundamental(self, trend: _Trend) -> Reals | None:
        """In volts or amperes, at the times of a spectrum."""
        if not trend.key.percent and 1 in trend.orders:
            return trend.orders[1]
        found = self._beside(*trend.key[:2], "fundamental", trend.time)
        return found[1] if found else None

    def _thd_pct(self, trend: _Trend) -> tuple[float, float, str] | None:
        """What the orders add up to, what the file states, and its name for that. Both are medians."""
        whole = trend.orders.get(1, np.array(100.0)) if trend.key.percent else self._fundamental(trend)
        if whole is None and (rms := self._beside(*trend.key[:2], "rms", trend.time)):
            whole = rms[1]
        if whole is None or not (stated := self._beside(*trend.key[:2], "thd", trend.time)):
            return None
        with np.errstate(all="ignore"):
            own = 100 * _harmonic_rms(trend) / whole
        if not (known := np.isfinite(own) & (stated[1] > 0)).any():
            return None
        return float(np.median(own[known])), float(np.median(stated[1][known])), stated[0].name

    def _check(self, trend: _Trend) -> None:
        rms, first = self._beside(*trend.key[:2], "rms", trend.time), self._fundamental(trend)
        if rms and first is not None and (known := (rms[1] > 0) & np.isfinite(first)).any():
            part = float(np.median(first[known] / rms[1][known]))
            if part > MOST_OF_RMS or (part < LEAST_OF_RMS_V and trend.key.quantity == "voltage"):
                raise PqdifError(
                    f'the fundamental of "{trend.name}" is {100 * part:.3g} % of the rms in "{rms[0].name}", '
                    f"so a unit or the orders are not what the file says. {_WAY_OUT}"
                )
        if thd := self._thd_pct(trend):
            own, stated, name = thd
            finding = f'"{trend.name}" adds up to a THD of {own:.3g} %, but "{name}" is {stated:.3g} %'
            lacking = own < stated / THD_RATIO - THD_FLOOR_PCT
            if own > stated * THD_RATIO + THD_FLOOR_PCT or (
                lacking and set(FULL_SPECTRUM) <= set(trend.orders)
            ):
                raise PqdifError(f"{finding}, so a unit or the orders are not what the file says. {_WAY_OUT}")
            if lacking:
                self._note(f"{finding}: the file lacks orders that matter")

    def _piece(self, trend: _Trend, meter: str) -> SheetPiece:
        quantity, phase = trend.key[:2]
        column = ExportChannel(None, quantity, PHASE_NAMES.index(phase), 1, _UNITS.get(quantity))
        gain, unit = self._site_gain(trend.key, meter), "%" if trend.key.percent else column.unit
        values = {column._replace(order=order, unit=unit): own * gain for order, own in trend.orders.items()}
        if quantity in _MAGNITUDES and column not in values:
            if found := self._beside(quantity, phase, "fundamental", trend.time):
                values[column] = found[1] * self._site_gain(found[0].key, meter)
            elif found := self._beside(quantity, phase, "rms", trend.time):
                self._note(f"it has no fundamental {quantity}, so that is worked out from the rms")
                rms, harmonics = found[1] * self._site_gain(found[0].key, meter), _harmonic_rms(trend) * gain
                with np.errstate(all="ignore"):
                    relative = rms / np.hypot(1, harmonics / trend.orders.get(1, 100))
                    values[column] = relative if unit == "%" else np.sqrt(rms**2 - harmonics**2)
            elif (quantity, unit) == ("voltage", "%") and self._nominal_holds(meter):
                nominal_v = trend.nominal or np.nan
                self._note(
                    f"voltages are in percent, with none in volts, so its nominal {nominal_v:g} V is used"
                )
                values[column] = np.full(len(trend.time), nominal_v)
        return SheetPiece(trend.time, self._flags(trend.time), values, str(self._path))

    def _nominal_holds(self, meter: str) -> bool:
        """The site's comes first. Writers may leave a default there, which a voltage in volts would show."""
        if self._context.bus_of(meter):
            return False
        voltages = [t for t in self._trends if t.key.quantity == "voltage" and t.key.role != "thd"]
        for trend in voltages:
            if not trend.nominal or trend.nominal in (1, 100):  # those are per unit and percent
                return False
            level_v = np.nan_to_num(trend.orders.get(1, 0)).max()
            if not trend.key.percent and abs(level_v / trend.nominal - 1) > NEAR_NOMINAL:
                return False
        return True

    def _site_gain(self, key: TrendKey, meter: str) -> float:
        """Undoes the file's transducer ratio where the site's is applied later."""
        hookup, ratio = self._context.hookup_of(meter), self._ratios[key]
        site = {"voltage": hookup.vt_ratio, "current": hookup.ct_ratio}
        if ratio != 1 and site.get(key.quantity, hookup.vt_ratio or hookup.ct_ratio):
            self._note("the site's transformer ratios take the place of the file's own")
            return 1 / ratio
        if ratio != 1:
            self._note("its secondary values were made primary with its own ratios")
        return 1

    def _flags(self, time: Reals) -> Mask:
        flagged = np.sort(np.concatenate([*self._flagged, [np.inf]]))
        reach_s = max(SAME_READING * _step_s(time), TOUCHING_S)
        return flagged[np.searchsorted(flagged, time - reach_s)] <= time + reach_s

    def _shift_s(self, spectra: list[_Trend]) -> float:
        """From a stamp to the end of its period."""
        stamps = self._context.options.stamps
        if self._stamps_settled or stamps == "end":
            return 0
        if not stamps:
            self._note(
                "each time is taken for the end of its period. If it is the start, give --stamps start"
            )
            return 0
        steps_s = [_step_s(trend.time) for trend in spectra]
        if not min(steps_s) or max(steps_s) > (1 + SAME_READING) * min(steps_s):
            raise PqdifError("its times do not show one period by which to move them. Give --stamps end.")
        self._note(f"each time is the start of its period, so {min(steps_s):g} s are added")
        return min(steps_s)

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f"{self._path}: {sentence}.")


def _step_s(time: Reals) -> float:
    """The usual one, or 0."""
    return round(float(np.quantile(np.diff(time), 0.5, method="lower")), 3) if len(time) > 1 else 0


def _harmonic_rms(trend: _Trend) -> Reals:
    """NaN at a time that has no harmonic."""
    values = np.array([own for order, own in trend.orders.items() if order > 1]).reshape(-1, len(trend.time))
    return np.where(np.isnan(values).all(axis=0), np.nan, np.sqrt(np.nansum(values**2, axis=0)))


def _is_written_twice(time: Reals, values: Reals) -> bool:
    """At the start of each period and at its end, to draw as steps."""
    if len(time) < 4 or len(time) % 2 or not np.array_equal(values[::2], values[1::2], equal_nan=True):
        return False
    return bool(
        np.quantile(np.abs(time[2::2] - time[1:-1:2]), 0.5, method="lower") < TOUCHING_S < time[1] - time[0]
    )


def _best(rivals: list[_Trend]) -> _Trend:
    """Of the spectra of one quantity and phase."""

    def rank(trend: _Trend) -> tuple[int, bool, bool]:
        grouped = trend.key.characteristic is Characteristic.SPECTRA_HGROUP
        return len(trend.orders.keys() - {1}), not trend.key.percent, grouped

    best, *others = sorted(rivals, key=rank, reverse=True)
    if others and rank(others[0]) == rank(best):
        raise PqdifError(
            f"either of {listed([best.name, others[0].name])} could be the {best.key.quantity} harmonics of "
            f'{best.key.phase}. Leave one out with --map and quantity = "ignore".'
        )
    return best

"""From the pieces of one meter's exports to its frames."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.frames import Detail, Flag, Frames, polar
from harmd.sources.correction import to_line_to_neutral
from harmd.sources.files.context import Context
from harmd.sources.files.exports.column_names import LINE_TO_LINE, PERCENTS, PHASE_NAMES
from harmd.sources.files.exports.plan import RMS, THD, ranges
from harmd.sources.files.exports.table import SheetPiece

BATCH_READINGS = 1000
SAME_READING = 0.1  # of the shortest step within one export
OWN_REFERENCE_DEG = 1e-3  # a fundamental whose angle stays this near zero is the reference
_Kind = tuple[str, str | None]  # a quantity, and which percent if it is one


class Assembly:
    """Value arrays are indexed [reading, phase, order], with six phases and with the rms as order 0."""

    def __init__(self, meter: str, pieces: list[SheetPiece], context: Context) -> None:
        self._meter, self._pieces, self._context = meter, pieces, context
        channels = [c for piece in pieces for c in piece.values if (c.order or 0) >= 1]
        self._orders = np.array(sorted({RMS, 1, *(c.order or 0 for c in channels)}))
        self._columns = {int(order): column for column, order in enumerate(self._orders)}
        voltages = [c for c in channels if c.quantity == "voltage"]
        voltages = [c for c in voltages if c.order != 1] or voltages
        self._between_lines = bool(voltages) and all((c.phase or 0) >= LINE_TO_LINE for c in voltages)
        if not self._between_lines and any((c.phase or 0) >= LINE_TO_LINE for c in voltages):
            self._note("line-to-line voltages are left out, as there are those to neutral")

    def frames(self) -> Iterator[Frames]:
        """In time order. Raises InputError."""
        times = self._common_times()
        for start in range(0, len(times), BATCH_READINGS):
            yield self._frames(times[start : start + BATCH_READINGS])

    def _common_times(self) -> Reals:
        """Exports of one recording may stamp a reading slightly apart. It then gets the latest stamp."""
        times = np.unique(np.concatenate([piece.time for piece in self._pieces]))
        steps = np.concatenate([np.diff(np.unique(piece.time)) for piece in self._pieces])
        if not len(steps):
            return times
        common: Reals = times[np.diff(times, append=np.inf) > SAME_READING * steps.min()]
        shift_s = (common[np.searchsorted(common, times)] - times).max()
        # Exports whose periods differ come close only now and then, and keep their own stamps.
        if not shift_s or np.diff(common).min(initial=np.inf) < (1 - 2 * SAME_READING) * steps.min():
            return times
        self._note(f"its exports stamp a reading up to {shift_s:.3g} s apart, and the latest stamp is used")
        self._pieces = [replace(p, time=common[np.searchsorted(common, p.time)]) for p in self._pieces]
        return common

    def _frames(self, times: Reals) -> Frames:
        grids, flagged = self._grids(times)
        sides = slice(LINE_TO_LINE, None) if self._between_lines else slice(LINE_TO_LINE)
        volts = self._absolute(grids, "voltage", sides)
        amperes = self._absolute(grids, "current", slice(LINE_TO_LINE))
        v_deg = grids["voltage_angle", None][:, sides, 1:]
        i_deg, p_w, q_var = (
            grids[quantity, None][:, :LINE_TO_LINE, 1:]
            for quantity in ("current_angle", "active_power", "reactive_power")
        )
        orders, flags = self._orders[1:], np.where(flagged, int(Flag.EVENT), 0)
        detail = self._detail(volts, amperes, v_deg, i_deg)
        if detail == Detail.PHASORS:
            turn = np.nan_to_num(v_deg[:, :1, :1]) * orders
            voltage, current = _phasors(volts, v_deg - turn), _phasors(amperes, i_deg - turn)
            frames = Frames.from_phasors(self._meter, times, orders, voltage, current, flags)
        else:
            if detail == Detail.MAGNITUDES:  # the fundamental's angles may still be good
                i_deg = np.where((orders == 1) & ~np.array(_is_zero(i_deg[..., 0])), i_deg, np.nan)
            stated = np.empty(p_w.shape, np.complex128)
            stated.real, stated.imag = p_w, q_var
            power = np.where(np.isnan(p_w) & np.isnan(q_var), polar(volts * amperes, v_deg - i_deg), stated)
            given = None if (np.isnan(power.real) & np.isnan(power.imag)).all() else power
            frames = Frames.from_magnitudes(self._meter, times, orders, volts, amperes, given, flags)
        return self._to_neutral(frames) if self._between_lines else frames

    def _grids(self, times: Reals) -> tuple[dict[_Kind, Reals], Reals]:
        """A value that is given twice is used only if both agree."""
        shape = (len(times), len(PHASE_NAMES), len(self._orders))
        grids: dict[_Kind, Reals] = defaultdict(lambda: np.full(shape, np.nan))
        flagged = np.zeros(len(times))
        given: dict[tuple[_Kind, int, int], list[tuple[Reals, Reals]]] = defaultdict(list)
        for piece in self._pieces:
            if (inside := (piece.time >= times[0]) & (piece.time <= times[-1])).any():
                readings = np.searchsorted(times, piece.time[inside]).astype(np.float64)
                flagged[readings[piece.flagged[inside]].astype(int)] = 1
                for c, values in piece.values.items():
                    if c.order != THD:
                        kind = c.quantity, c.unit if c.unit in PERCENTS else None
                        given[kind, c.phase or 0, self._columns[c.order or 0]].append(
                            (readings, values[inside])
                        )
        contradicted = 0
        for (kind, phase, column), parts in given.items():
            at, values = np.concatenate(parts, axis=1)
            low, high = np.full((2, len(times)), np.nan)
            np.fmin.at(low, at.astype(int), values)
            np.fmax.at(high, at.astype(int), values)
            grids[kind][:, phase, column] = np.where(high > low, np.nan, low)
            contradicted += int((high > low).sum()) if column else 0
        what = f'Values of meter "{self._meter}" that differ from another of the same time, left out'
        self._context.tally.count(what, contradicted)
        return grids, flagged

    def _absolute(self, grids: dict[_Kind, Reals], quantity: str, phases: slice) -> Reals:
        """Without the rms. A value in percent is used where there is no absolute one."""
        grid = grids[quantity, None][:, phases]
        rms, values = grid[..., :1], grid[..., 1:].copy()
        for unit in PERCENTS:
            if (quantity, unit) not in grids:
                continue
            parts = grids[quantity, unit][:, phases, 1:] / 100
            wanted = (np.isnan(values) & ~np.isnan(parts)).any(axis=2, keepdims=True)
            with np.errstate(divide="ignore", invalid="ignore"):
                squares = np.nansum(parts[..., 1:] ** 2, axis=2, keepdims=True)
                usual = {"%": 1, "%rms": np.sqrt(1 - squares), "%nominal": np.nan}[unit]
                fundamental = np.where(parts[..., :1] > 0, parts[..., :1], usual)
                whole = values[..., :1] / fundamental
                # A gap in a measured fundamental stays a gap: the bus may have been dead.
                lacking = wanted & np.isnan(whole).all(axis=0)
                if lacking.any() and quantity == "voltage":
                    whole = np.where(lacking, self._nominal_v(), whole)
                elif lacking.any():
                    whole = np.where(lacking, rms / np.sqrt(fundamental**2 + squares), whole)
                    parts[..., :1] = np.where(lacking, fundamental, parts[..., :1])
                    self._note_currents(derived=not np.isnan(whole[lacking]).all())
                values = np.where(np.isnan(values), parts * whole, values)
        return values

    def _nominal_v(self) -> float:
        if not (bus := self._context.bus_of(self._meter)):
            return self._context.voltage_without_site(self._meter)
        hookup = self._context.hookup_of(self._meter)
        read_v = hookup.voltage_read_v(bus, between_lines=self._between_lines)
        volts = read_v * (hookup.vt_ratio or 1)
        self._note(
            f"voltages are in percent, with no fundamental in volts, so the nominal {volts:.6g} V is used"
        )
        return read_v

    def _note_currents(self, *, derived: bool) -> None:
        if derived:
            outcome = "that is worked out from the rms current"
        else:
            outcome = "they cannot become amperes and are left out. Export the fundamental or rms current too"
        self._note(f"currents are in percent, with no fundamental in amperes, so {outcome}")

    def _detail(self, volts: Reals, amperes: Reals, v_deg: Reals, i_deg: Reals) -> Detail:
        """What the angles are good for. Makes differ in their reference, which the fundamentals show."""
        pairs = [(rms, deg) for rms, deg in ((volts, v_deg), (amperes, i_deg)) if not np.isnan(rms).all()]
        harmonics = slice(1, None) if len(self._orders) > 2 else slice(None)
        angled = [not np.isnan(deg[..., harmonics]).all() for _, deg in pairs]
        if not any(angled):
            return Detail.MAGNITUDES
        if not all(angled):
            self._note("angles are left out, as voltage and current do not both have them")
            return Detail.MAGNITUDES
        if _is_zero(i_deg[..., 0]):
            self._note("angles are left out, as each current's are against its own fundamental")
            return Detail.MAGNITUDES
        if _is_zero(v_deg[:, 1:, 0]):
            self._note("angles are against each phase's own voltage, so only P and Q are taken from them")
            return Detail.POWERS
        self._note("angles are taken as cosine angles, with one reference for all phases and both quantities")
        lost = np.logical_or.reduce(
            [((rms > 0) & np.isnan(deg)).all(axis=0).any(axis=0) for rms, deg in pairs]
        )
        if lost.any():
            orders = ranges(self._orders[1:][lost].tolist())
            self._note(
                f"magnitudes of orders {orders} lack an angle and are left out. Ignore the "
                f"angles with --map to keep them"
            )
        return Detail.PHASORS

    def _to_neutral(self, frames: Frames) -> Frames:
        self._context.between_lines.add(self._meter)
        if self._context.hookup_of(self._meter).line_to_line:
            return frames  # corrected later, like the meter's other readings
        self._note(
            "voltages are line to line, and are turned into those to neutral. That takes all three, "
            "and cannot show the zero sequence or a phase's P and Q"
        )
        return to_line_to_neutral(frames)

    def _note(self, sentence: str) -> None:
        self._context.tally.note(f'Meter "{self._meter}": {sentence}.')


def _is_zero(degrees: Reals) -> bool:
    known = degrees[~np.isnan(degrees)]
    return bool(len(known) and (np.abs(known) < OWN_REFERENCE_DEG).all())


def _phasors(rms: Reals, degrees: Reals) -> Phasors:
    return polar(rms, np.where(rms == 0, 0, degrees))

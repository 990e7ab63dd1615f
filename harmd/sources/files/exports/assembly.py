"""From the pieces of one meter's exports to its frames."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.frames import Detail, Flag, Frames, polar
from harmd.core.wording import ranges
from harmd.sources.angles import from_convention, given_phasors, given_power, is_reference
from harmd.sources.correction import to_line_to_neutral
from harmd.sources.files.context import Context
from harmd.sources.files.exports.column_names import LINE_TO_LINE, PERCENTS, PHASE_NAMES
from harmd.sources.files.exports.magnitudes import ABSOLUTE, LIVE_PU, nominal_v, settle
from harmd.sources.files.exports.plan import RMS, THD
from harmd.sources.files.exports.table import SheetPiece

BATCH_READINGS = 1000
SAME_READING = 0.1  # of the shortest step within one export
ANGLE_SPREAD_DEG = 30  # a supply's voltages are within a few degrees of their places, and loads vary more
_Kind = tuple[str, str | None]  # a quantity, and which percent if it is one, or "thd"


class Assembly:
    """Value arrays are indexed [reading, phase, order], with six phases and with the rms as order 0."""

    def __init__(self, meter: str, pieces: list[SheetPiece], context: Context) -> None:
        self._meter, self._pieces, self._context = meter, pieces, context
        self._convention = context.convention_of(meter)
        self._stated = context.mapping.overridden_by(context.hookup_of(meter))
        self._reference = self._stated.angle_reference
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
        settle(self._meter, self._pieces, self._context)
        spectra = [p.time for p in self._pieces if any((c.order or 0) >= 1 for c in p.values)]
        times = times[np.isin(times, np.concatenate([np.zeros(0), *spectra]))]  # an rms alone is no reading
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
        stated = np.empty(p_w.shape, np.complex128)
        stated.real, stated.imag = p_w, q_var
        stated = given_power(stated, self._convention, from_angles=False)
        v_deg, i_deg = self._checked_angles(v_deg, i_deg, stated)
        detail = self._detail(volts, amperes, v_deg, i_deg)
        if detail == Detail.PHASORS:
            if not self._reference:
                turn = np.nan_to_num(v_deg[:, :1, :1]) * orders
                v_deg, i_deg = v_deg - turn, i_deg - turn
            both = given_phasors(np.stack([volts, amperes], 1), np.stack([v_deg, i_deg], 1), self._convention)
            frames = Frames.from_phasors(self._meter, times, orders, both[:, 0], both[:, 1], flags)
            frames = from_convention(frames, self._convention)
        else:
            if detail == Detail.MAGNITUDES:  # the fundamental's angles may still be good
                i_deg = np.where((orders == 1) & ~np.array(is_reference(i_deg[..., 0])), i_deg, np.nan)
            derived = given_power(polar(volts * amperes, v_deg - i_deg), self._convention, from_angles=True)
            power = np.where(np.isnan(p_w) & np.isnan(q_var), derived, stated)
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
            if (inside := np.isin(piece.time, times)).any():
                readings = np.searchsorted(times, piece.time[inside]).astype(np.float64)
                flagged[readings[piece.flagged[inside]].astype(int)] = 1
                for c, values in piece.values.items():
                    kind = c.quantity, "thd" if c.order == THD else c.unit if c.unit in PERCENTS else None
                    column = self._columns[max(c.order or 0, RMS)]
                    given[kind, c.phase or 0, column].append((readings, values[inside]))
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
        values = grids[quantity, None][:, phases, 1:].copy()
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
                lacking = np.asarray(wanted & np.isnan(whole).all(axis=0))
                if lacking.any():
                    # rms^2 = X1^2 (1 + THD^2). The THD column also holds the orders that were not exported.
                    stated = (fundamental * grids[quantity, "thd"][:, phases, :1] / 100) ** 2
                    derived = self._rms(grids, quantity, phases) / np.sqrt(
                        fundamental**2 + np.fmax(squares, stated)
                    )
                    from_rms = lacking & ~np.isnan(derived)
                    parts[..., :1] = np.where(from_rms, fundamental, parts[..., :1])
                    whole = np.where(lacking, self._without_rms(quantity, derived, lacking), whole)
                values = np.where(np.isnan(values), parts * whole, values)
        return values

    def _rms(self, grids: dict[_Kind, Reals], quantity: str, phases: slice) -> Reals:
        """[reading, phase, 1]. An rms voltage that is far from the bus's own is not that of its harmonics."""
        every = grids[quantity, None][..., :1]
        rms = every[:, phases]
        if quantity != "voltage":
            return rms
        if np.isnan(rms).all():  # a supply is nearly balanced
            others = np.delete(every, phases, axis=1).mean(axis=1, keepdims=True)
            rms = np.broadcast_to(others * 3 ** (0.5 if self._between_lines else -0.5), rms.shape)
        pu = rms / nominal_v(self._meter, phases.start or 0, self._context)
        if (pu > LIVE_PU[0] / 1e3).any() and not ((pu > LIVE_PU[0]) & (pu < LIVE_PU[1])).any():
            self._note(
                "its rms voltage is far from the bus's, and is not used. Check nominal_kv and vt_ratio, or "
                "give that column's unit and phase with --map"
            )
            return rms * np.nan
        return rms

    def _without_rms(self, quantity: str, derived: Reals, lacking: Mask) -> Reals:
        """What 100 % is: `derived` from the rms, or else the nominal voltage. Says which."""
        said = f"{quantity}s are in percent, with no fundamental in {ABSOLUTE[quantity][1]}, so"
        gaps = lacking & np.isnan(derived)
        if is_derived := bool((lacking & ~gaps).any()):
            self._note(f"{said} that is worked out from the rms {quantity}")
        if not gaps.any():
            return derived
        read_v = nominal_v(self._meter, LINE_TO_LINE * self._between_lines, self._context)
        if quantity == "voltage" and not np.isnan(read_v):
            volts = read_v * (self._context.hookup_of(self._meter).vt_ratio or 1)
            self._note(f"{said} the nominal {volts:.6g} V is used{' where there is no rms' * is_derived}")
            return np.where(gaps, read_v, derived)
        if is_derived:
            what = (
                f'Spectra of meter "{self._meter}" in percent, with no rms {quantity} beside them, left out'
            )
            self._context.tally.count(what, int(gaps.sum()))
        elif quantity == "voltage":
            return np.where(gaps, self._context.voltage_without_site(self._meter), derived)
        else:
            self._note(
                f"{said} they cannot become amperes and are left out. Export the fundamental or rms too"
            )
        return derived

    def _checked_angles(self, v_deg: Reals, i_deg: Reals, power: Phasors) -> tuple[Reals, Reals]:
        """Fundamental voltages are 120 degrees apart, or 180 on split phase, or each is a reference.

        A stated reference is believed. `power` places currents whose fundamentals are their own reference.
        """
        if self._reference == "same-order":
            return np.zeros(v_deg.shape), i_deg
        if self._reference:
            if self._reference != "common":  # a reference's own angle is often left out
                v_deg, i_deg = v_deg.copy(), i_deg.copy()
                v_deg[:, 0, 0] = np.nan_to_num(v_deg[:, 0, 0])
            if self._reference in ("own-phase", "own-channel"):
                v_deg[..., 0] = np.nan_to_num(v_deg[..., 0])
            if self._reference == "own-channel" and is_reference(np.nan_to_num(i_deg[..., 0])):
                lag = np.angle(given_power(power[..., 0], self._stated, from_angles=True), deg=True)
                i_deg[..., 0] = 0 if np.isnan(lag).all() else v_deg[..., 0] - lag
            return v_deg, i_deg
        steps = np.diff(v_deg[..., 0], axis=1)
        if np.isnan(steps).all() or is_reference(v_deg[..., 0]):
            return v_deg, i_deg
        if not _are_apart(steps, (120, 180)):
            if (np.abs(v_deg) > 2 * np.pi).any() or not _are_apart(np.degrees(steps), (120,)):
                self._note(
                    "angles are left out, as its voltages are not 120 degrees apart. Say what the columns "
                    "hold with --map"
                )
                return v_deg * np.nan, i_deg * np.nan
            self._note("angles are taken as radians, as its voltages are then 120 degrees apart")
            v_deg, i_deg = np.degrees(v_deg), np.degrees(i_deg)
        steps = np.diff(i_deg[..., 0], axis=1)
        if _are_apart(steps, (0,)) and not is_reference(i_deg[..., 0]):
            self._note(
                "its currents' angles are alike, so each is taken against its own phase's voltage, with a "
                "lag as negative. Only the fundamental's is used"
            )
            i_deg = np.where(self._orders[1:] == 1, i_deg + v_deg, np.nan)
        return v_deg, i_deg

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
        if self._reference and not (self._reference == "own-channel" and is_reference(i_deg[..., 0])):
            return Detail.PHASORS
        if is_reference(i_deg[..., 0]):
            self._note("angles are left out, as each current's are against its own fundamental")
            return Detail.MAGNITUDES
        if is_reference(v_deg[:, 1:, 0]):
            self._note("angles are against each phase's own voltage, so only P and Q are taken from them")
            return Detail.POWERS
        kind = self._stated.angle_convention or "cosine"
        self._note(
            f"angles are taken as {kind} angles, with one reference for all phases and both quantities"
        )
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


def _are_apart(steps_deg: Reals, sizes_deg: tuple[int, ...]) -> bool:
    """Whether most of the steps from phase to phase have one of these sizes, in either direction."""
    known = np.abs((steps_deg[~np.isnan(steps_deg)] + 180) % 360 - 180)
    fits = np.abs(known[:, None] - np.array(sizes_deg)).min(axis=1) < ANGLE_SPREAD_DEG
    return bool(len(known) and fits.mean() > 0.5)

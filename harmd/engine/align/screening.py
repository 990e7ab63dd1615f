"""Blanks wild values in the meters' buffers, before anything else reads them: theory.md, section 2.

A window is made of sums of squares, so one garbled register would decide it. A value is *suspect* when it
leaves the readings before it by far. So do load steps and furnaces, but a real change has witnesses: the
other meters see it, other phases and orders move with it, and a current moves the voltage. A suspect that
lacks them is wild.

Nothing stamped after a reading's own minute is consulted, so batching makes no difference.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from harmd.core.arrays import Array, Mask, Phasors, Reals
from harmd.core.frames import Detail, Flag, Frames
from harmd.core.roster import Roster
from harmd.engine.align.buffering import CLOCK_SKEW_S, PERIOD_SAMPLES, MeterBuffer
from harmd.engine.align.grid import LARGEST_RMS, count_until

V, I, S = range(3)  # noqa: E741 (the quantities, by their usual letters)

GROSS = 0.5  # of the larger value: halved, doubled or turned by 29 degrees. Less does a window little harm
FAR = 7.0  # times the usual jump: 4.7 standard deviations of normal noise
STIRRED = 3.0  # likewise: 2 standard deviations. It is enough for a witness, and for a suspect that is zero
FEWEST_JUMPS = 5  # one wild value makes two, and they must not be the median
LEAST_V = 0.0015  # of the nominal voltage: the error of a class II instrument in IEC 61000-4-7
LEAST_I = 0.005  # of the fundamental current, likewise
LEAST_A = 0.05  # a judgement: the last digit of an idle feeder's reading may flicker by this much
WITNESS = (
    1 / 3
)  # of a suspect's change. A judgement: a bridge's next order is larger, and so is another phase
LONGEST_RUN = (
    10  # readings. A judgement: what lasts longer is the new level, or a fault for the wiring checks
)
LONGEST_RUN_S = 1800.0  # so that a real change with no witness costs ten-minute values three windows at most

SHORT_CIRCUIT_A = 1e5  # switchgear is rarely rated for more, which bounds the supply's impedance from below
LEAST_RESPONSE = 0.25  # of that bound's voltage: a filter, or a step at unity power factor, gives only a part
HIGHEST_SWELL = 1.8  # of the nominal voltage: an earth fault lifts the sound phases by root 3
LARGEST_HARMONIC = 0.5  # of the fundamental voltage: a square wave's largest is a third
LARGEST_BURST = (
    0.08  # of the nominal voltage, which is EN 50160's limit of THD: more must come with a change of load
)
LARGEST_POWER = 2.0  # times V I. Above 1 is impossible, but a meter may average the three differently
DRASTIC = 4.0  # times the value before. A judgement: short of a slipped decimal, and beyond most load steps
LARGEST_LEAP = 0.5  # of the fundamental current: more than a drive's whole 5th, so it needs a change of load
DECIMAL_SLIP = 0.05  # in decades, about 12 %: this near to tenfold or a tenth, allowing for fluctuation
SLOWER = 1.5  # times the period: a meter that averages for longer dilutes what it should confirm
MARKERS = np.outer([32767, 32768, 65535], 10.0 ** -np.arange(4)).ravel()  # the ends of 16 bits, with decimals
SAME = 1e-6  # relative: equal but for single precision


def screen(buffers: Sequence[MeterBuffer], ends: Reals, roster: Roster) -> None:
    """Judge the minutes with these `ends`. A wild value becomes NaN, and its reading is flagged."""
    with np.errstate(all="ignore"):
        meters = [
            _Meter(buffer, buffer.readings, ends, roster.bus.phase_voltage_v)
            for buffer in buffers
            if len(buffer.times()) and buffer.readings
        ]
        can_balance = roster.has_cross_check and len(meters) == len(buffers)
        for minute in range(len(ends)):
            for meter in meters:
                if meter.needs_a_look(minute):
                    meter.judge(minute, [other for other in meters if other is not meter], can_balance)
    for meter in meters:
        meter.finish()


def count_wild(buffers: Sequence[MeterBuffer], ends: Reals, length_s: float) -> list[list[int]]:
    """[minute][meter]: the readings that held a wild value, in the `length_s` before each of the `ends`."""
    counts = np.zeros((len(ends), len(buffers)), np.int64)
    for meter, buffer in enumerate(buffers):
        if buffer.readings and len(wild := (buffer.readings.flags & Flag.WILD.value).nonzero()[0]):
            edges = count_until(buffer.times(), np.append(ends[0] - length_s, ends), buffer.tolerance_s)
            counts[:, meter] = np.diff(wild.searchsorted(edges))
    listed: list[list[int]] = counts.tolist()
    return listed


class _Meter:
    """A copy of one meter's new readings, and of a few before them."""

    def __init__(self, buffer: MeterBuffer, frames: Frames, ends: Reals, nominal_v: float) -> None:
        self.buffer, self.frames, self.ends, self.nominal_v = buffer, frames, ends, nominal_v
        start = int(frames.time.searchsorted(buffer.screened, "right"))
        stops = np.maximum(count_until(frames.time, ends, buffer.tolerance_s), start)
        # A record's second reading is awaited for the period, so it can speak for the first.
        self.own = own = slice(max(start - PERIOD_SAMPLES, 0), max(int(stops[-1]), 2))
        self.edges: list[int] = [start - own.start, *(stops - own.start).tolist()]
        self.time, self.flags = frames.time[own], frames.flags[own].copy()
        parts = [part[own] for part in (frames.voltage, frames.current, frames.power) if part is not None]
        self.values: Phasors = np.stack(parts, axis=1)  # [reading, quantity, phase, order]
        self.is_harmonic: Mask = frames.orders > 1
        self.has_changed = False
        self.is_restless: list[bool] = self._restless(0, len(self.time)).tolist()

    def needs_a_look(self, minute: int) -> bool:
        start, stop = self.edges[minute : minute + 2]
        return start < stop and (any(self.is_restless[start:stop]) or self._follows_wild(start))

    def judge(self, minute: int, others: list["_Meter"], can_balance: bool) -> None:
        start, stop = self.edges[minute : minute + 2]
        first = max(start - PERIOD_SAMPLES, 0)
        jumps = np.abs(np.diff(self.values[first:stop], axis=0))
        usual = np.zeros(self.values.shape[1:])
        if len(jumps) >= FEWEST_JUMPS:
            usual = np.where(np.isfinite(jumps).sum(axis=0) >= FEWEST_JUMPS, _median(jumps), 0)
        is_restless = self._restless(max(start - 1, 0), stop, usual)[start - stop :].tolist()
        for at in range(start, stop):
            if (is_restless[at - start] or self._follows_wild(at)) and not self.flags[at] & Flag.EVENT.value:
                self._blank(at, _Reading(self, at, minute, usual).wild(others, can_balance))

    def finish(self) -> None:
        if self.edges[-1] > self.edges[0]:
            self.buffer.screened = float(self.time[self.edges[-1] - 1])
        if self.has_changed:  # the arrays may be the caller's, or another bus's too
            cleaned = {}
            names = ("flags", "voltage", "current", "power")
            for name, part in zip(names, (self.flags, *self.values.swapaxes(0, 1)), strict=False):
                cleaned[name] = getattr(self.frames, name).copy()
                cleaned[name][self.own] = part
            self.buffer.readings = replace(self.frames, **cleaned)

    def least(self, size: Reals) -> Reals:
        """The smallest change that matters, from the [..., quantity, phase, order] sizes before it."""
        least = np.empty((*size.shape[:-2], 1, 1))
        least[..., V, 0, 0] = LEAST_V * self.nominal_v
        least[..., I, 0, 0] = np.fmax(LEAST_I * np.fmax.reduce(size[..., I, :, 0], axis=-1), LEAST_A)
        least[..., S:, :, :] = least[..., V:I, :, :] * least[..., I:S, :, :]
        return least

    def impossible(self, size: Reals, least: Reals) -> Mask:
        """Of [..., quantity, phase, order] sizes: those that no circuit gives, whatever came before."""
        found = np.zeros(size.shape, bool)
        voltage, current = size[..., V, :, :], size[..., I, :, :]
        highest = np.fmax(voltage[..., :1] * ~self.is_harmonic[0], self.nominal_v) * LARGEST_HARMONIC
        found[..., V, :, :] = voltage > np.where(self.is_harmonic, np.fmin(highest, LARGEST_RMS), LARGEST_RMS)
        found[..., I, :, :] = current > SHORT_CIRCUIT_A
        if size.shape[-3] > S:
            apparent = (voltage + least[..., V, :, :]) * (current + least[..., I, :, :])
            found[..., S, :, :] = size[..., S, :, :] > LARGEST_POWER * apparent
        return found

    def movement(self, reading: "_Reading") -> Reals | None:
        """How far this meter's values moved while another's `reading` did, laid out as that one's.

        It is NaN where this meter has no such value, and None if it cannot have seen the change.
        """
        period_s, seen = self.buffer.period_s, self.time[: self.edges[reading.minute + 1]]
        if period_s > SLOWER * reading.meter.buffer.period_s:
            return None
        reach = CLOCK_SKEW_S + period_s
        first, near, stop = seen.searchsorted(
            [reading.since - reach, reading.time - reach, reading.time + reach]
        ).tolist()
        first = max(min(first, near - 1), self.edges[reading.minute] - PERIOD_SAMPLES, 0)
        if stop <= max(near, first):
            return None
        values = self.values[first : max(stop, 2)]
        own = np.fmax.reduce(np.abs(values - _centre(values)), axis=0)
        if len(values) <= 2:  # the median is one of them, or the two are a record's first
            own = np.abs(values[-1] - values[0]) if len(values) == 2 else own * np.nan
        laid = np.full(reading.change.shape, np.nan)
        _, theirs, ours = np.intersect1d(reading.meter.frames.orders, self.frames.orders, True, True)
        quantities, phases = map(min, laid.shape[:2], own.shape[:2])
        laid[:quantities, :phases, theirs] = own[:quantities, :phases, ours]
        return laid

    def _follows_wild(self, at: int) -> bool:
        return at > 0 and bool(self.flags[at - 1] & Flag.WILD.value)

    def _restless(self, start: int, stop: int, usual: Reals | None = None) -> Mask:
        """[reading]: a quick test, which every reading with a suspect fails. So does the first."""
        values = self.values[start:stop]
        size = np.abs(values)
        least = self.least(size)
        limit = np.maximum(GROSS * np.maximum(size[1:], size[:-1]), least[:-1])
        if usual is not None:
            limit = np.maximum(limit, STIRRED * usual)
        found = self.impossible(size, least)
        found[1:] |= ~(np.abs(values[1:] - values[:-1]) <= limit) & (size[1:] == size[1:])
        found[0] = True
        return np.asarray(found.reshape(len(found), -1).any(axis=1))

    def _blank(self, at: int, wild: Mask) -> None:
        if not wild.any():
            return
        values = self.values[at]
        self.buffer.last_wild = np.where(wild, np.abs(values), np.nan)
        if not self.is_harmonic[0]:  # harmonics are often scaled by their fundamental, and turned by V's
            wild = wild | wild[:, :, :1] | wild[V, :, :1]
        wild[S:] |= wild[V] | wild[I]
        values[wild] = np.nan
        self.flags[at] |= Flag.WILD.value
        self.has_changed = True


class _Reading:
    """One reading against those before it. Arrays are [quantity, phase, order]."""

    def __init__(self, meter: _Meter, at: int, minute: int, usual: Reals) -> None:
        self.meter, self.at, self.minute = meter, at, minute
        self.time = self.since = float(meter.time[at])
        self.value = meter.values[at]
        self.size = np.abs(self.value)
        run = min(LONGEST_RUN, max(int(LONGEST_RUN_S / max(meter.buffer.period_s, 1)), 1))
        self.first = max(at - PERIOD_SAMPLES, 0)
        longest_s = PERIOD_SAMPLES * (meter.buffer.period_s or np.inf)
        if len(gaps := (np.diff(meter.time[self.first : at + 1]) > longest_s).nonzero()[0]):
            self.first += int(gaps[-1]) + 1  # a new record starts there
        past = meter.values[max(at - run, self.first) : at][::-1]
        self.before = np.full(self.value.shape, np.nan, np.complex128)
        if len(past):
            age = np.isfinite(past).argmax(axis=0)
            self.before = np.take_along_axis(past, age[None], axis=0)[0]
            self.since = float(meter.time[at - 1 - age.max()])
        self.is_new = np.isnan(self.before)
        if at - self.first < run:
            self.before = np.where(self.is_new, self.centre, self.before)
        periods = (self.time - self.since) / (meter.buffer.period_s or 1)
        self.usual = usual * np.sqrt(min(max(round(periods), 1), PERIOD_SAMPLES))  # drift grows over a gap
        self.least = meter.least(np.abs(self.before))
        self.change = np.abs(self.value - self.before)
        self.moved = np.fmax(self.change, 0)
        self.stir = np.fmax(self.change - STIRRED * self.usual, 0)  # what noise does not explain
        self.is_drastic = (self.size == 0) | (self.size > DRASTIC * np.abs(self.before))

    @cached_property
    def centre(self) -> Phasors:
        """The median of the readings before this one, and at a record's start of the first few."""
        near = self.meter.values[self.first : max(self.meter.edges[self.minute + 1], 2)][:PERIOD_SAMPLES]
        if len(near) == 2:  # of two, trust the smaller, unless it is zero
            size = np.abs(near)
            return np.asarray(np.where((size[0] == 0) | ((size[1] < size[0]) & (size[1] > 0)), *near[::-1]))
        return _centre(near)

    def wild(self, others: list[_Meter], can_balance: bool) -> Mask:
        """theory.md, equations 2.1 to 2.3."""
        suspect = self._departs(self.before) & (self.is_drastic | self.usual.any())
        if suspect.any():  # a return to what was usual needs no witness
            suspect &= self._departs(self.centre) | np.isnan(self.centre)
        wild = self.meter.impossible(self.size, self.meter.least(self.size)) | self._stuck()
        if (doubted := suspect | (self.is_new & (self.size > 0))).any():
            wild[doubted] |= (np.abs(self.size[doubted][:, None] / MARKERS - 1) < SAME).any(axis=1)
        if not (suspect & ~wild).any():
            return wild
        self._disown(wild)
        suspect &= ~wild
        views = [view for other in others if (view := other.movement(self)) is not None]
        elsewhere = np.fmax.reduce(views) if views else np.full(suspect.shape, np.nan)
        witnessed = elsewhere >= WITNESS * self.change
        # Another feeder's step does not explain a current that vanishes on one phase and not on the others.
        witnessed[I] &= (self.size[I] > 0) | ~(self.size[I] > self.least[I]).any(axis=0) | self._load_moved()
        suspect &= ~witnessed
        # At a minute's end a meter whose clock is behind may have yet to see the change.
        is_early = self.time + CLOCK_SKEW_S <= self.meter.ends[self.minute]
        is_early |= self.meter.buffer.period_s > CLOCK_SKEW_S / WITNESS
        unseen = np.isfinite(elsewhere) & (is_early | self.is_drastic)
        if suspect[I].any():
            # Where its own voltage is in doubt, the other meters' shows what the current did.
            response = np.where(suspect[V] & np.isfinite(elsewhere[V]), elsewhere[V], self.change[V])
            is_watched = can_balance and len(views) == len(others) and bool(unseen[I][suspect[I]].any())
            wild[I] |= self._currents(suspect[I], response, is_watched)
            self._disown(wild)
        if suspect[V].any():
            wild[V] |= self._voltages(suspect[V], unseen[V])
        if suspect[S:].any() and not self._load_moved():
            wild[S] |= suspect[S] & ~(self.change[:S] > WITNESS * GROSS * self.size[:S]).any(axis=0)
        if (wild & ~self.is_new).any():  # a reading that was just garbled cannot vouch for its other suspects
            wild |= suspect
        return wild

    def _departs(self, reference: Phasors) -> Mask:
        """theory.md, equation 2.1."""
        noise = np.where(self.size == 0, STIRRED, FAR) * self.usual
        limit = np.maximum(GROSS * np.maximum(self.size, np.abs(reference)), np.maximum(noise, self.least))
        departs: Mask = np.abs(self.value - reference) > limit
        return departs

    def _stuck(self) -> Mask | bool:
        """Values that repeat a wild one to the last digit, while the meter's others move."""
        last = self.meter.buffer.last_wild
        follows = self.at > 0 and self.meter.flags[self.at - 1] & Flag.WILD.value
        if not follows or last.shape != self.size.shape:
            return False
        same: Mask = np.abs(self.size - last) < SAME * last
        return same & bool((self.change[~same & np.isnan(last)] > 0).any())

    def _has_company(self, quantity: int) -> Mask:
        """Whether its other harmonics moved too, and not just to zero: theory.md, equation 2.2."""
        counts = self.meter.is_harmonic & (self.size[quantity] > 0)
        strict, mild = (np.where(counts, part[quantity], 0) ** 2 for part in (self.stir, self.moved))
        others = np.where(self.is_drastic[quantity], strict.sum() - strict, mild.sum() - mild)
        company: Mask = others >= (WITNESS * self.change[quantity]) ** 2
        return company

    def _disown(self, wild: Mask) -> None:
        """A wild value is no witness."""
        self.stir[wild] = self.moved[wild] = 0

    def _load_moved(self) -> bool:
        return not self.meter.is_harmonic[0] and bool((self.stir[I, :, 0] > self.least[I, 0]).any())

    def _currents(self, suspect: Mask, response_v: Reals, is_watched: bool) -> Mask:
        """`is_watched`: by Kirchhoff's law another meter would have carried the change, and none did."""
        is_harmonic, is_drastic = self.meter.is_harmonic, self.is_drastic[I]
        size, change = self.size[I], self.change[I]
        load_change = np.where(is_drastic, self.stir[I, :, :1], self.moved[I, :, :1]) * ~is_harmonic[0]
        suspect = np.asarray(suspect & ~(is_harmonic & (load_change >= change) & ~suspect[:, :1]), bool)
        # theory.md, equation 2.3
        least_v = LEAST_RESPONSE * self.meter.nominal_v / SHORT_CIRCUIT_A * self.meter.frames.orders * change
        most_v = np.maximum(response_v, self.usual[V])
        answered = response_v > STIRRED * self.usual[V]
        is_unanswered = 2 * answered[suspect].sum() < suspect.sum()
        # Without angles, a change at right angles to a voltage or current does not show in it.
        if self.meter.frames.detail == Detail.PHASORS or is_drastic[suspect].any():
            parts = suspect & is_harmonic, suspect & ~is_harmonic
            if any(np.linalg.norm(least_v[part]) > np.linalg.norm(most_v[part]) for part in parts):
                return suspect
            if is_unanswered and is_watched:
                return suspect
        decades = np.log10(size / np.abs(self.before[I]))[suspect]
        if is_unanswered and len(decades) > 2 and (np.abs(np.abs(decades) - 1) < DECIMAL_SLIP).all():
            return suspect
        leapt = suspect & is_harmonic & ~is_harmonic[0] & is_drastic & (load_change < WITNESS * change)
        if (leapt & (size > LARGEST_LEAP * size[:, :1])).any():
            return suspect
        # While other voltages move too, this one's response may be to something else.
        is_own = answered & (most_v >= least_v) & ~(is_drastic & self._has_company(V))
        alone = ~self._has_company(I) & (load_change < change) & ~is_own
        # A load whose fundamental stops takes its harmonics with it.
        harmonics_stay = (size * is_harmonic > self.least[I]).any(axis=1, keepdims=True)
        wild: Mask = suspect & np.where(is_harmonic, alone, (size == 0) & harmonics_stay)
        return wild

    def _voltages(self, suspect: Mask, is_watched: Mask) -> Mask:
        """`is_watched`: another meter gives the same voltage, and did not see the change."""
        is_harmonic, nominal_v = self.meter.is_harmonic, self.meter.nominal_v
        size, change, before = self.size[V], self.change[V], np.abs(self.before)
        load_moved = self._load_moved()
        currents_stay = not load_moved and bool((before[I] > self.least[I]).any())
        # Any other fundamental is a dip or swell, or a feeder that was switched out.
        fundamental = (size > HIGHEST_SWELL * nominal_v) | ((before[V] > GROSS * nominal_v) & currents_stay)
        if (suspect & ~is_harmonic & ~fundamental).any():
            return np.zeros(suspect.shape, bool)
        in_dip = ~is_harmonic[0] & (self.stir[V, :, 0].max() >= change) & (size > 0)
        answered = (self.stir[I] * before[V] > WITNESS * change * before[I]) & (size > 0)
        answered |= ~self.is_drastic[V] & (self.stir[I] > 0)
        is_contradicted = is_watched | (change > LARGEST_BURST * nominal_v)
        excused = np.where(is_contradicted, answered & load_moved, answered | self._has_company(V)) | in_dip
        wild: Mask = suspect & ~(excused & is_harmonic)
        return wild


def _centre(values: Phasors) -> Phasors:
    return np.asarray(_median(values.real) + 1j * _median(values.imag), np.complex128)


def _median(values: Array) -> Reals:
    """Along the first axis, of the numbers; of two middle ones, the lower."""
    middle = np.maximum((values == values).sum(axis=0) - 1, 0) // 2
    found: Reals = np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)[0]
    return found

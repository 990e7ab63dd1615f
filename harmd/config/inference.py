"""A site from its readings alone: which meters share a bus, its voltage and wiring, and its incomer. No I/O.

Each choice comes with its reason. What the readings cannot settle, or contradict, raises an InputError that
names the option which settles it.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Literal

import numpy as np

from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Flag, Frames
from harmd.core.site import UNMETERED, Bus, Party, Wiring
from harmd.core.wording import did_you_mean, digits

Hertz = Literal[50, 60]
Readings = Mapping[str, Sequence[Frames]]  # by meter

NO_INCOMER = "none"
IN_SETTINGS = "in a file given with --config"  # the way out where no option settles a question
# Nominal voltages in wide use, by the frequency that usually goes with them. 380 and 415 V count as 400 V.
LINE_KV: dict[Hertz, tuple[float, ...]] = {
    50: (0.4, 0.69, 3.3, 6, 6.6, 10, 11, 15, 20, 22, 30, 33, 35, 66, 110, 132, 150, 220, 275, 330, 400, 500,
         750, 1000),
    60: (0.208, 0.48, 0.6, 2.4, 4.16, 12.47, 13.2, 13.8, 24.94, 34.5, 46, 69, 115, 138, 161, 230, 345, 765),
}  # fmt: skip
# With the rarer ones, and those of VTs' secondaries. These are believed, but never proposed.
KNOWN_LINE_KV = (
    *LINE_KV[50], *LINE_KV[60],
    0.1, 0.11, 0.12, 0.2, 0.23, 0.38, 0.415, 1, 3, 4.8, 7.2, 8.3, 17.5, 27.6, 45, 55, 77, 90, 187, 1100,
)  # fmt: skip
SINGLE_PHASE_KV: dict[Hertz, tuple[float, ...]] = {50: (0.23,), 60: (0.12,)}
USUAL_PU = 1.02  # a bus is run a little above its nominal voltage, for the drop along its feeders
TOLERANCE_PU = 0.1  # beyond this every reading would be a dip or a swell
NEAR_PU = 0.05  # a level this near is as likely as the chosen one
SAME_BUS_PU = 0.04  # two class 1 transformers, two meters and a short cable
SAME_COURSE_PU = 0.003  # two meters of one voltage keep their ratio better than this
SAME_HARMONIC_PU = 0.005  # of the fundamental: ten times a class I meter's error at a low level
NO_ZERO_SEQUENCE_PU = 1e-6  # rounding alone: a measured one is never so small
BALANCE = 0.05  # of the current: transformers' errors, and readings that are not quite simultaneous
FOLLOWING = 0.3  # of a step: a meter that does not carry it misses all of it
LEAST_STEPS = 5  # so that no coincidence decides
STEP_PU = 0.01  # of the current: smaller changes may be the voltage's doing, which all feeders share
STEP_READINGS = 3  # a step is taken across these, as meters catch it in different readings


@dataclass(frozen=True)
class Given:
    """What the user has stated. Each field is the flag of the same name."""

    incomer: tuple[str, ...] = ()
    nominal_kv: float | None = None
    frequency: Hertz | None = None
    wiring: Wiring | None = None


@dataclass(frozen=True)
class InferredBus:
    bus: Bus
    reasons: dict[str, str]  # by the key in [[bus]]
    reversed_meters: tuple[str, ...]  # incomers whose current is counted out of the bus


def infer_site(
    readings: Readings,
    given: Given,
    measured_hz: Collection[Hertz] = (),
    between_lines: Collection[str] = (),
    name: str = "bus",
) -> list[InferredBus]:
    """Frames do not hold the frequency, or which meters read `between_lines`, so their source says that."""
    for meter in given.incomer:
        if meter not in readings and given.incomer != (NO_INCOMER,):
            hint = did_you_mean(meter, readings) or f" The readings are of {_named(readings)}."
            raise InputError(f'--incomer: there is no meter "{meter}".{hint}')
    if given.nominal_kv is not None and not 0 < given.nominal_kv <= 1200:
        raise InputError("--nominal-kv: give a voltage above 0 and up to 1200 kV, such as 0.4 or 11.")
    if len(measured_hz) > 1:
        raise InputError("The readings are of both 50 and 60 Hz systems. Take each system by itself.")
    hertz = next(iter(measured_hz), given.frequency)
    if given.frequency not in (None, hertz):
        raise InputError(f"--frequency: the readings are of a {hertz} Hz system. Leave the option out.")

    groups, buses, questions = _by_bus(readings), [], list[str]()
    for number, meters in enumerate(groups, 1):
        volts = _fundamental_v([frames for batches in meters.values() for frames in batches])
        wiring, why_wiring = _wiring(meters, volts, given, between_lines)
        with _noted(questions):
            kv, usual_hz, why_kv = _nominal_kv(
                meters, volts, wiring, hertz, given.nominal_kv, len(groups) < 2
            )
        with _noted(questions):
            incomers, reversed_meters, why_roles = _incomers(meters, given.incomer)
        if questions:
            continue
        why_hz = "as measured" if measured_hz else "as given"
        if not hertz:
            why_hz = "assumed, as the readings do not say; if it is wrong, give --frequency"
        reasons = {"nominal_kv": why_kv, "frequency_hz": why_hz, "wiring": why_wiring, "party": why_roles}
        if len(groups) > 1:
            reasons["name"] = "the other meters show another voltage, or were read at another time"
        bus = Bus(
            name=name if len(groups) == 1 else f"{name}-{number}",
            nominal_kv=kv,
            frequency_hz=hertz or usual_hz,
            wiring=wiring,
            parties=tuple(_party(meter, meter in incomers) for meter in meters),
        )
        buses.append(InferredBus(bus, reasons, reversed_meters))
    if questions:
        raise InputError("\n       ".join(questions))
    if given.nominal_kv and all(each.bus.nominal_kv != given.nominal_kv for each in buses):
        raise InputError(f"--nominal-kv: no meter reads about {given.nominal_kv:g} kV. Leave the option out.")
    return buses


@contextmanager
def _noted(questions: list[str]) -> Iterator[None]:
    """So that all questions are asked in one run."""
    try:
        yield
    except InputError as error:
        questions.append(str(error))


def _party(meter: str, is_incomer: bool) -> Party:
    name = f"{meter} (metered)" if meter == UNMETERED else meter
    return Party(name=name, role="utility" if is_incomer else "customer", meter=meter)


def _named(meters: Collection[str]) -> str:
    return ", ".join(f'"{meter}"' for meter in meters)


# Meters side by side


def _at_order(batches: Sequence[Frames], order: int) -> list[Frames]:
    """The unflagged readings of the batches that have this order, with that order alone."""
    return [
        Frames(
            f.meter, f.time, f.orders[at], f.voltage[..., at], f.current[..., at], f.flags, f.detail,
            None if f.power is None else f.power[..., at],
        )[f.flags & Flag.EVENT == 0]
        for f in batches
        if (at := f.orders == order).any()
    ]  # fmt: skip


def _side_by_side(series: Sequence[tuple[Reals, Phasors]]) -> Phasors:
    """[meter, period]: the means over the slowest meter's periods, where every meter has a value."""
    known = [(time[np.isfinite(values)], values[np.isfinite(values)]) for time, values in series]
    spacings = [np.median(gaps) for time, _ in known if len(gaps := np.diff(np.unique(time)))]
    period_s = max(spacings, default=1.0)
    origin = max((time[0] for time, _ in known if len(time)), default=0.0)
    periods = [np.round((time - origin) / period_s) for time, _ in known]
    common = np.unique(reduce(np.intersect1d, periods))
    means = np.zeros((len(known), len(common)), np.complex128)
    for mean, period, (_, values) in zip(means, periods, known, strict=True):
        inside = np.isin(period, common)
        places = np.searchsorted(common, period[inside])
        np.add.at(mean, places, values[inside])
        mean /= np.bincount(places, minlength=len(common))
    return means


def _series(batches: Sequence[Frames], values: Sequence[Phasors | Reals]) -> tuple[Reals, Phasors]:
    """The mean over the phases that have `values`, which are indexed as the batches' own."""
    with np.errstate(invalid="ignore"):
        means = [np.nansum(each, axis=(1, 2)) / np.isfinite(each).sum(axis=(1, 2)) for each in values]
    return np.concatenate([[], *(f.time for f in batches)]), np.concatenate([np.zeros(0, complex), *means])


# Voltage


def _by_bus(readings: Readings) -> list[Readings]:
    """A meter without voltage can join the others only where they have one bus."""
    groups: list[dict[str, Sequence[Frames]]] = []
    blind = {m: batches for m, batches in readings.items() if all(np.isnan(f.voltage).all() for f in batches)}
    for meter, batches in readings.items():
        if meter not in blind:
            same = [group for group in groups if _is_same_bus(batches, next(iter(group.values())))]
            if same:
                same[0][meter] = batches
            else:
                groups.append({meter: batches})
    if len(groups) <= 1:
        return [readings]
    if blind:
        raise InputError(
            f"The voltages show {len(groups)} buses, and there is none to place {_named(blind)} by. "
            f"Describe the buses {IN_SETTINGS}."
        )
    return list(groups)


def _is_same_bus(one: Sequence[Frames], other: Sequence[Frames]) -> bool:
    """One bus has one voltage: in size, in its course and in its harmonics."""

    def voltages(order: int) -> Reals:
        both = [_at_order(batches, order) for batches in (one, other)]
        return _side_by_side([_series(each, [np.abs(f.voltage) for f in each]) for each in both]).real

    firsts, lasts = zip(*((each[0].time[0], each[-1].time[-1]) for each in (one, other)), strict=True)
    levels = _fundamental_v(one), _fundamental_v(other)
    if max(firsts) > min(lasts):
        return False
    if not (levels[0] and levels[1]):
        return True
    fundamentals = voltages(1)
    live = np.log(fundamentals[:, (fundamentals > 0).all(axis=0)])
    if not live.size:
        return abs(math.log(levels[0] / levels[1])) <= SAME_BUS_PU
    ratio = live[0] - live[1]
    spreads = [np.median(np.abs(each - np.median(each))) for each in (ratio, *live)]
    if abs(np.median(ratio)) > SAME_BUS_PU or spreads[0] > max(SAME_COURSE_PU, max(spreads[1:]) / 2):
        return False
    return not any(
        np.median(np.abs(pair[0] - pair[1]) - pair.max(axis=0) / 4) > SAME_HARMONIC_PU * levels[0]
        for pair in map(voltages, (5, 7))
        if pair.size
    )


def _fundamental_v(batches: Sequence[Frames]) -> float | None:
    """The usual one, line to neutral, while the bus is live and outside events."""
    volts = np.abs(np.concatenate([[], *(f.voltage.ravel() for f in _at_order(batches, 1))]))
    volts = volts[np.isfinite(volts) & (volts > 0)]
    return float(np.median(volts[volts > np.percentile(volts, 95) / 2])) if len(volts) else None


def _levels(table: Mapping[Hertz, Sequence[float]], kv: float) -> list[tuple[float, Hertz]]:
    """Those within tolerance of a measured voltage, the likeliest first."""
    found = [(level, hz) for hz in table for level in table[hz] if abs(kv / level - 1) <= TOLERANCE_PU]
    return sorted(found, key=lambda each: abs(math.log(kv / USUAL_PU / each[0])))


def _wiring(
    meters: Readings, volts: float | None, given: Given, between_lines: Collection[str]
) -> tuple[Wiring, str]:
    batches = [frames for each in meters.values() for frames in each]
    present = [(np.abs(f.voltage) > 0) | (np.abs(f.current) > 0) for f in batches]
    phases = 1 + max((int(p) for each in present for p in np.flatnonzero(each.any(axis=(0, 2)))), default=0)
    has_sides = any(meter in between_lines for meter in meters)
    if given.wiring:
        if phases > {"1-phase": 1, "split-phase": 2}.get(given.wiring, 3):
            raise InputError(f"--wiring: the readings have {phases} phases. Leave the option out.")
        return given.wiring, "as given"
    angled = [f.voltage[..., 0] for f in _at_order(batches, 1) if f.detail is Detail.PHASORS]
    whole = np.concatenate([np.zeros((0, phases)), *(v for v in angled if v.shape[1] == phases)])
    whole = whole[(np.abs(whole) > 0).all(axis=1)]
    zero_pu = np.median(np.abs(whole.mean(axis=1)) / np.abs(whole).mean(axis=1)) if len(whole) else None
    if has_sides:
        return "3-wire", "the voltages were measured between lines"
    if phases == 3:
        if zero_pu is not None and zero_pu < NO_ZERO_SEQUENCE_PU:
            return "3-wire", "the three voltages have no zero sequence; if there is a neutral, give --wiring"
        return "4-wire", "there are three voltages to neutral; if the bus has none, give --wiring"
    kv = given.nominal_kv or (volts or 0) / 1e3
    is_domestic = bool(_levels(SINGLE_PHASE_KV, kv))
    is_to_neutral = abs(volts / 1e3 / kv - 1) <= TOLERANCE_PU if volts and given.nominal_kv else is_domestic
    if phases == 1 and is_to_neutral:
        return "1-phase", "only L1 was read; if it is one of three phases, give --wiring"
    # Two phasors in opposition add up to nothing, and two that are 120 degrees apart to a half.
    if phases == 2 and (is_domestic and kv < 0.15 if zero_pu is None else zero_pu < 0.25):
        return "split-phase", "only L1 and L2 were read; if they are two of three phases, give --wiring"
    return "4-wire", f"assumed from the voltage, with {phases} of 3 phases read; if not, give --wiring"


def _nominal_kv(
    meters: Readings,
    volts: float | None,
    wiring: Wiring,
    hertz: Hertz | None,
    given_kv: float | None,
    is_only_bus: bool,
) -> tuple[float, Hertz, str]:
    """With the frequency that is usual at that voltage."""
    place, three = f"The bus of {_named(meters)}", wiring in ("4-wire", "3-wire")
    table, across = (LINE_KV, "line to line") if three else (SINGLE_PHASE_KV, "line to neutral")
    kv = (volts or 0) / 1e3 * (math.sqrt(3) if three else 1)
    measured = f"{digits(kv, 4)} kV {across}"
    remedy = f"If it needs vt_ratio or line_to_line, set that {IN_SETTINGS}."
    if given_kv and (not volts or abs(kv / given_kv - 1) <= TOLERANCE_PU):
        return given_kv, next((hz for _, hz in _levels(table, given_kv * USUAL_PU)), 50), "as given"
    if not volts:
        is_event = all((f.flags & Flag.EVENT).all() for batches in meters.values() for f in batches)
        cause = "every reading lies in a dip or other event" if is_event else "no fundamental is in volts"
        raise InputError(
            f"{place}: {cause}, so its voltage is not known. Give --nominal-kv, such as 0.4 or 11: line to "
            "line, unless the bus has a single phase."
        )
    if given_kv and is_only_bus:
        raise InputError(
            f"{place}: reads {measured}, which is not within 10 % of --nominal-kv {given_kv:g}. "
            f"Check that, and --wiring. {remedy}"
        )
    levels = _levels(table, kv)
    near = [each for each in levels if abs(kv / each[0] - 1) <= NEAR_PU]
    likeliest = [each for each in near if each[1] == hertz] or levels
    # 11 kV between lines, if it is taken for a voltage to neutral, passes for a low 20 kV.
    is_side = any(abs(volts / 1e3 / level - 1) < BALANCE / 2 for level, _ in _levels(table, volts / 1e3))
    if not likeliest or (three and is_side and kv / likeliest[0][0] < 1 - SAME_BUS_PU):
        raise InputError(
            f"{place}: reads {digits(volts, 4)} V to neutral, which fits no standard voltage well. "
            f"If that is right, give --nominal-kv, which is about {measured}. {remedy}"
        )
    level, usual_hz = likeliest[0]
    if not hertz and usual_hz == 60 and (rivals := [other for other, hz in near if hz == 50]):
        raise InputError(
            f"{place}: reads {measured}, as a {level:g} kV bus at 60 Hz does, or a {rivals[0]:g} kV bus at "
            "50 Hz. Give --frequency or --nominal-kv."
        )
    others = " or ".join(f"{other:g}" for other, _ in near if other != level) or "another"
    return level, usual_hz, f"a standard level near the measured {measured}; for {others}, give --nominal-kv"


# Kirchhoff's current law


def _flows(meters: Readings) -> tuple[dict[str, Phasors], bool]:
    """The fundamental of each meter that has one, side by side, and whether it has a direction.

    That is P + jQ if all have it, as it needs no common angle reference, and else the current's magnitude.
    """
    firsts = {meter: _at_order(batches, 1) for meter, batches in meters.items()}
    sizes = {m: _series(each, [np.abs(f.current) for f in each]) for m, each in firsts.items()}
    sizes = {meter: series for meter, series in sizes.items() if np.isfinite(series[1]).any()}
    powers = {meter: _series(firsts[meter], [_power(f) for f in firsts[meter]]) for meter in sizes}
    is_directed = all(np.isfinite(values).any() for _, values in powers.values())
    chosen = powers if is_directed else sizes
    return dict(zip(chosen, _side_by_side(list(chosen.values())) if chosen else (), strict=True)), is_directed


def _power(frames: Frames) -> Phasors:
    if frames.detail is Detail.PHASORS:
        return frames.voltage * frames.current.conj()
    return np.full_like(frames.voltage, np.nan) if frames.power is None else frames.power


def _misfit(supply: Phasors, feeders: Sequence[Phasors], is_directed: bool) -> float | None:
    """How far `supply` is from being the feeders' sum and an unmetered load. None if it cannot be that.

    Size alone proves nothing, as a large feeder also exceeds a small one. So either the sum is met, or the
    supply repeats the feeders' steps. The figure is the change that is left unexplained.
    """
    total, sizes = np.sum(feeders, axis=0), np.abs(feeders)
    scale = np.maximum(np.abs(supply), sizes.sum(axis=0)).mean()
    rest = supply - total
    # Magnitudes add up to more than their phasors do: by a quarter, where two are 74 degrees apart.
    least = total.real if is_directed else np.maximum(sizes.max(axis=0), 0.8 * total.real)
    if not scale or np.median(supply.real - least) < -BALANCE * scale:
        return None
    lag = min(STEP_READINGS, max(1, len(supply) // 10))
    steps, missed = (np.abs(each[lag:] - each[:-lag]) for each in (total, rest))
    largest = np.argsort(steps)[-max(LEAST_STEPS * lag, len(steps) // 50) :]
    largest = largest[steps[largest] > STEP_PU * scale]
    if len(largest) >= LEAST_STEPS * lag:
        fits = np.median(missed[largest] / steps[largest]) < FOLLOWING
    else:  # sums of magnitudes meet by chance too often
        fits = is_directed and len(feeders) > 1 and np.abs(rest).mean() < BALANCE / 2 * scale
        fits = fits or np.abs(rest).mean() < STEP_PU * scale
    return float(missed.sum()) if fits else None


def _are_parallel(flows: Sequence[Phasors]) -> bool:
    """Parallel transformers share a changing load in a fixed proportion, as no two customers do."""
    sizes = np.abs(flows)
    if len(sizes) < 2 or not sizes.mean(axis=1).all():
        return False
    courses = sizes / sizes.mean(axis=1, keepdims=True)
    return bool(courses.std(axis=0).mean() < BALANCE * (courses.mean(axis=0).std() - STEP_PU))


def _incomers(meters: Readings, given: Sequence[str]) -> tuple[Sequence[str], tuple[str, ...], str]:
    """With those of them whose CTs face the other way, and the reason."""
    flows, is_directed = _flows(meters)
    flows = {meter: flow for meter, flow in flows.items() if len(flow)}
    feeding = [m for m, flow in flows.items() if flow.real.mean() < -BALANCE * np.abs(flow).mean()]
    stated = [meter for meter in meters if meter in given]

    def misfit(incomers: Sequence[str]) -> float | None:
        feeders = [flow for meter, flow in flows.items() if meter not in incomers]
        if not feeders or not incomers or any(meter not in flows for meter in incomers):
            return None
        supply = np.sum([flows[meter] * (-1 if meter in turned(incomers) else 1) for meter in incomers], 0)
        return _misfit(supply, feeders, is_directed)

    def turned(incomers: Sequence[str]) -> tuple[str, ...]:
        """An incomer whose power is negative may also be right, on a bus that exports."""
        feeders = [flow for meter, flow in flows.items() if meter not in incomers]
        is_loaded = bool(feeders) and np.sum(feeders).real > 0
        return tuple(meter for meter in incomers if meter in feeding and is_loaded)

    fits = {meter: fit for meter in flows if (fit := misfit([meter])) is not None}
    found = [meter for meter in fits if fits[meter] <= 2 * min(fits.values())]
    if len(found) == 2 == len(flows):  # in series, so the load between them tells which is upstream
        lesser, greater = sorted(found, key=lambda meter: abs(flows[meter].real.mean()))
        if abs(flows[lesser].real.mean()) < (1 - BALANCE) * abs(flows[greater].real.mean()):
            found = [greater]
    # The law is the same for one incomer with two feeders as for two incomers with one feeder.
    others = [meter for meter in flows if meter not in found or len(flows) == 2]
    if parallel := others if len(found) == 1 and _are_parallel([flows[meter] for meter in others]) else []:
        found = []

    if stated or given == (NO_INCOMER,):
        if len(found) == 1 and found[0] not in stated and misfit(stated) is None:
            raise InputError(
                f'--incomer: by Kirchhoff\'s law "{found[0]}" carries the current of the other meters. '
                f"Leave the option out, or describe the bus {IN_SETTINGS}."
            )
        incomers, why = stated, "as given"
        if stated and len(meters) > len(stated) and misfit(stated) is None:
            why += ", though Kirchhoff's law does not confirm it"
    elif len(meters) == 1:
        incomers, why = [], "one meter is taken to be on a customer's feeder; if not, give --incomer"
    elif len(found) == 1:
        incomers = found
        why = f'by Kirchhoff\'s law "{found[0]}" carries the current of the others, so it is the incomer'
        why += "" if is_directed else " (from magnitudes alone)"
    else:
        cause = "none of them is seen to carry the current of the others"
        if len(flows) < 2:
            cause = "they have no fundamental currents of the same time to add up"
        elif len(feeding) > 1 and misfit(feeding) is not None:
            cause = f"{_named(feeding)} together supply the others, but some may be customers that generate"
        elif parallel:
            cause = f"{_named(parallel)} keep a fixed proportion, as incomers in parallel do"
        elif found:
            cause = f"Kirchhoff's law holds for each of {_named(found)}"
        elif pairs := [pair for pair in combinations(flows, 2) if misfit(pair) is not None]:
            either = " or ".join(map(_named, pairs[:2]))
            cause = f"no single one carries the current of the others, though {either} together do"
        raise InputError(
            f"The incomer among the meters {_named(meters)} is not known: {cause}. Give --incomer NAME "
            f"for each incomer, or --incomer {NO_INCOMER} if all are on customers' feeders."
        )
    if exporting := [meter for meter in feeding if meter not in incomers]:
        why += f"; power flows from {_named(exporting)} into the bus: unless it generates, set reversed_cts"
    return incomers, turned(incomers), why

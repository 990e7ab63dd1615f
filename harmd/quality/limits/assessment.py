"""Judges a bus's voltage, and each customer's current and emission, over at most a week.

Current limits depend on Isc/IL, and emission on the supply's impedance. Where those are estimates, a limit is
known only to lie in a range, and a verdict must hold for all of it. A customer is neither passed nor failed
on a meter that is known to be wired or scaled wrongly.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Mask, Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.frames import HIGHEST_ORDER, PHASES
from harmd.core.results import ALL_PHASES, THD, WINDOW_S, Compliance, Survey, Thevenin
from harmd.core.roster import Roster
from harmd.core.site import Bus, Party
from harmd.core.wording import counted, duration, named_orders
from harmd.quality.limits.percentiles import ENOUGH, WEEK_WINDOWS, Metered, Series, judge, metered
from harmd.quality.limits.standard import ORDERS, TOTAL, Rules, Standard, Statistic, by_order, order_name

SCALING_ERROR = 0.15  # of Isc from a harmonic's impedance: a supply is only roughly an inductance
HIGHEST_SCALED_ORDER = 7  # above it, the network's capacitance tells too much

DEMAND_WINDOWS = 3  # IEEE 519 takes demand over 15 or 30 minutes
DEMAND_ERROR = 0.2  # a week's highest demand stands in for the mean of twelve monthly ones
PART_WEEK = "part_week_"
IN_DOUBT = "this order's verdict is in doubt"
PARTIAL = "partial spectrum"
# The orders of rectifiers, which carry most of a network's distortion. A THD without one of them says little.
MAIN_ORDERS = (3, 5, 7, 11, 13)

HARMLESS = 0.01  # of the period: the tail that the strictest weekly percentile leaves out


class EstimatedCurrent(NamedTuple):
    """A current, how far it may be off as a fraction, and where it came from."""

    amperes: float
    relative_error: float
    basis: str


@dataclass(frozen=True)
class SupplyImpedance:
    """Arrays are [window, order], for the order's natural sequence. NaN where it was never measured."""

    z_ohm: Phasors
    relative_error: Reals  # the 95 % radius, as a fraction


@dataclass(frozen=True)
class _Case:
    """One quantity of one party, and its limits by order."""

    series: Series
    rules: Rules
    limit: Reals
    strict: Reals  # the least and the most that the limit may be
    lenient: Reals
    unchecked: Mask
    note: str = ""
    why_uncertain: str = ""  # why the two differ
    fails_early: bool = True


def assess(
    bus: Bus,
    standards: Sequence[Standard],
    start: float,
    end: float,
    surveys: Callable[[str], Iterable[Survey]],
    supply_rows: Iterable[Thevenin],
) -> list[Compliance]:
    """`surveys` gives a party's for (start, end], so that only one meter's are in memory at a time."""
    if not standards:
        return []
    windows = round((end - start) / WINDOW_S)
    supply = _measured_supply(supply_rows, bus, start, windows)
    blank = Compliance(
        end, bus.name, "", "", "", ALL_PHASES, THD, "", None, None, "insufficient", start, 0, "", ""
    )  # fmt: skip
    voltage, of_bus, of_customers = Series.empty(windows, bus.phases), list[Compliance](), list[Compliance]()
    for party in sorted(bus.parties, key=lambda party: party.role != "utility"):  # an incomer's voltage first
        seen = metered(surveys(party.name), bus, start, windows)
        voltage.fill_from(seen.voltage)
        if party.role == "customer":
            for standard in standards:
                of_customers += _customer_rows(blank, bus, party, standard, seen, supply)
        del seen  # or two meters' weeks would be in memory at once
    for standard in standards:
        if standard.voltage:
            of_bus += _voltage_rows(
                blank._replace(quantity="voltage"), bus, standard, standard.voltage, voltage
            )
    return of_bus + of_customers


def allowing_for(row: Compliance, miswired_s: Mapping[str, float]) -> Compliance:
    """`miswired_s` is how long each party's meter had a wiring alert, within the row's period."""
    if row.party not in miswired_s:
        return row
    seconds = miswired_s[row.party]
    note = "; ".join(filter(None, (row.note, f"its meter had a wiring fault for {duration(seconds)}")))
    is_harmless = seconds <= HARMLESS * (row.time - row.start)
    return row._replace(verdict=row.verdict if is_harmless else "insufficient", note=note)


def utilities(bus: Bus) -> list[str]:
    return [party.name for party in Roster(bus, {}).parties if party.role == "utility"]


def _customer_rows(
    blank: Compliance, bus: Bus, party: Party, standard: Standard, seen: Metered, supply: SupplyImpedance
) -> Iterator[Compliance]:
    own = blank._replace(party=party.name)
    if standard.current:
        case = _current(bus, party, standard, standard.current, seen, supply)
        yield from _rows(own._replace(quantity="current"), standard, standard.current, case)
    if standard.emission and standard.voltage:
        case = _emission(bus, party, standard, standard.voltage, seen, supply)
        yield from _rows(own._replace(quantity="emission"), standard, standard.voltage, case)


def _no_limits(bus: Bus) -> str:
    return f"the table has no limits for {bus.nominal_kv:g} kV"


def _voltage_rows(
    blank: Compliance, bus: Bus, standard: Standard, rules: Rules, series: Series
) -> Iterator[Compliance]:
    """A pass or a fail that the standard's variant would not give says so."""
    rows = _rows(blank, standard, rules, _voltage(bus, standard, rules, series))
    variant = standard.variant
    if variant is None or bus.nominal_kv > variant.up_to_kv:
        yield from rows
        return
    other = standard.model_copy(update={"percent_of": variant.percent_of or standard.percent_of})
    varied = _rows(blank, other, rules, _voltage(bus, other, rules, series, by_order(variant.orders)))
    verdicts = {(row.statistic, row.phase, row.order): row.verdict for row in varied}
    for row in rows:
        verdict = verdicts.get((row.statistic, row.phase, row.order), row.verdict)
        differs = (row.verdict == "fail") != (verdict == "fail")
        note = "; ".join(filter(None, (f"{IN_DOUBT}, as {variant.note}", row.note)))
        yield row._replace(note=note) if differs and row.verdict != "insufficient" else row


def _voltage(
    bus: Bus, standard: Standard, rules: Rules, series: Series, other_limits: Reals | float = math.nan
) -> _Case | str:
    """A text, here and below, says why there is nothing to judge."""
    if not (band := rules.band(bus.nominal_kv)):
        return _no_limits(bus)
    unscaled = np.isnan(series.rms[..., 1])
    note = "in percent of the nominal voltage" if unscaled.all() else ""
    if not note and (unscaled & ~np.isnan(series.rms).all(axis=2)).any():
        note = "in percent of the nominal voltage where the fundamental is blank"
    if standard.percent_of == "nominal":
        series = series.scaled(np.nan_to_num(series.rms[..., 1:2] / 100, nan=1))
    limit = np.where(np.isnan(other_limits), rules.limits(band), other_limits)
    unchecked = band.unchecked_by_order()
    return _Case(series.with_total(standard.total_to_order), rules, limit, limit, limit, unchecked, note)


def _demand(party: Party, current: Series) -> EstimatedCurrent | None:
    if party.demand_a:
        return EstimatedCurrent(party.demand_a, 0, "demand_a")
    fundamental = current.rms[..., 1]
    given = (~np.isnan(fundamental)).sum(axis=1)
    amperes = (np.nansum(fundamental, axis=1) / np.maximum(given, 1))[given > 0]
    span = min(DEMAND_WINDOWS, len(amperes))
    highest = float(np.convolve(amperes, np.ones(span) / span, "valid").max()) if span else 0
    return EstimatedCurrent(highest, DEMAND_ERROR, "the period's highest half hour") if highest > 0 else None


def _current(
    bus: Bus, party: Party, standard: Standard, rules: Rules, seen: Metered, supply: SupplyImpedance
) -> _Case | str:
    if not rules.band(bus.nominal_kv):
        return _no_limits(bus)
    if not (il := _demand(party, seen.current)):
        return "no fundamental current to take IL from; set demand_a"
    note, ratios = f"IL {il.amperes:.4g} A from {il.basis}", (0.0, 0.0, math.inf)
    if isc := _short_circuit(bus, supply):
        ratio, spread = isc.amperes / il.amperes, (1 + isc.relative_error) * (1 + il.relative_error)
        note += f"; Isc {isc.amperes / 1e3:.3g} kA from {isc.basis}; Isc/IL {ratio:.1f}"
        ratios = (ratio, ratio / spread, ratio * (1 + il.relative_error) / max(1 - isc.relative_error, 1e-9))
    elif any(band.from_ratio for band in rules.bands):
        note += "; Isc is unknown, so the limit is the lowest row's"
    bands = [band for ratio in ratios if (band := rules.band(bus.nominal_kv, ratio))]
    limit, strict, lenient = map(rules.limits, bands)
    series = seen.current.with_total(standard.total_to_order).scaled(np.full((1, 1, 1), 100 / il.amperes))
    unchecked = bands[0].unchecked_by_order()
    why_uncertain = "Isc/IL may lie in another row, with another verdict; set fault_level_mva and demand_a"
    return _Case(
        series,
        rules,
        limit,
        strict,
        lenient,
        unchecked,
        note,
        why_uncertain,
        fails_early=not il.relative_error,
    )


def _emission(
    bus: Bus, party: Party, standard: Standard, rules: Rules, seen: Metered, supply: SupplyImpedance
) -> _Case | str:
    """|Z I|, counted in the windows in which the customer raises the voltage: where |V| > |V + Z I|."""
    capacity = bus.supply_capacity_mva or sum(each.agreed_power_mva or 0 for each in bus.parties)
    share = party.agreed_power_mva / capacity if party.agreed_power_mva else math.nan
    if standard.emission is None or (limit := standard.allocation(bus.nominal_kv, share)) is None:
        return _no_limits(bus)
    if np.isnan(supply.z_ohm[:, 2:]).all():
        return "the supply's impedance has not been measured"
    z = supply.z_ohm[:, None]
    lowers = np.abs(z * seen.current.rms) ** 2 + 2 * (z * seen.power.conj()).real >= 0
    series = seen.current.scaled(100 * np.abs(z) / bus.phase_voltage_v * ~lowers)
    margin = np.median(supply.relative_error, axis=0)
    strict, lenient = limit / (1 + margin), limit / np.maximum(1 - margin, 1e-9)
    basis = "supply_capacity_mva" if bus.supply_capacity_mva else "the sum of the agreed powers"
    note = f"allocated from {basis}" if share > 0 else "no agreed_power_mva, so no limit"
    why_uncertain = "the supply impedance's error reaches across the limit"
    if np.isnan(seen.power[..., 2:]).all():
        lenient, why_uncertain = (
            lenient * math.inf,
            "without angles or powers the value is only an upper bound",
        )
    if not share > 0:
        strict, why_uncertain = np.where(ORDERS > 1, np.finfo(np.float32).tiny, math.nan), ""
    return _Case(
        series,
        rules,
        limit,
        strict,
        lenient,
        np.full(len(ORDERS), standard.emission.unchecked),
        note,
        why_uncertain,
    )


def _rows(blank: Compliance, standard: Standard, rules: Rules, case: _Case | str) -> Iterator[Compliance]:
    """A statistic without any value gets one row that says why, so that it is never silently missing."""
    is_part = blank.time - blank.start < ENOUGH * WEEK_WINDOWS * WINDOW_S
    for statistic in rules.statistics:
        name = PART_WEEK + statistic.removeprefix("weekly_") if is_part else statistic
        unchecked = statistic in rules.unchecked_statistics
        heading = blank._replace(
            standard=standard.name,
            edition=standard.edition,
            statistic=name,
            table_status=standard.status(unchecked),
        )
        if isinstance(case, str):
            yield heading._replace(note=case)
        elif found := list(_judged(heading, statistic, case)):
            yield from found
        else:
            status = standard.status(unchecked or bool(case.unchecked[TOTAL]))
            lacking = "3 s values" if statistic == "daily_p99" else "ten-minute values"
            yield heading._replace(table_status=status, note=f"no {lacking} of any order with a limit")


def _judged(heading: Compliance, statistic: Statistic, case: _Case) -> Iterator[Compliance]:
    factor = case.rules.factor(statistic)
    limit, strict, lenient = case.limit * factor, case.strict * factor, case.lenient * factor
    found = judge(case.series, statistic, strict, lenient)
    whole = found.coverage >= ENOUGH
    found = replace(found, fails=found.fails & (whole | case.fails_early), passes=found.passes & (limit > 0))
    given = ~np.isnan(found.value) & (strict > 0)
    partial, blank = _partial_note(case.series, limit), case.series.blank
    lacking = ~case.series.usual & np.isin(ORDERS, MAIN_ORDERS) & (case.series.total_to_order >= ORDERS)
    found.passes[:, TOTAL] &= ~lacking.any(axis=1)
    for order, phase in np.argwhere(given.T).tolist():
        at, notes = (phase, order), [case.note, partial]
        row = heading._replace(
            phase=PHASES[phase],
            order=order_name(order),
            value=float(found.value[at]),
            limit=float(limit[order]) if limit[order] > 0 else None,
            verdict="fail" if found.fails[at] else "pass" if found.passes[at] else "insufficient",
            coverage_pct=100 * float(found.coverage[at]),
            table_status="unchecked" if case.unchecked[order] else heading.table_status,
        )
        if order == TOTAL and (windows := int(blank[:, phase].any(axis=1).sum())):
            orders = named_orders(ORDERS[blank[:, phase].any(axis=0)].tolist())
            notes.append(f"{PARTIAL} in {counted(windows, 'window')}, with {orders} blank")
        if not whole[at]:
            notes.append(
                "already above the limit for longer than is allowed" if found.fails[at] else "too little data"
            )
        elif order == TOTAL and lacking[phase].any() and not found.fails[at]:
            notes.append(f"a total cannot pass without {named_orders(ORDERS[lacking[phase]].tolist())}")
        elif row.verdict == "insufficient" and row.limit:
            is_uncertain = strict[order] < lenient[order]
            notes.append(
                case.why_uncertain if is_uncertain else "too near the limit to tell from the stored quantiles"
            )
        yield row._replace(note="; ".join(filter(None, notes)))
    for phase in np.flatnonzero(~given.any(axis=1)).tolist() if given.any() else ():
        status = "unchecked" if case.unchecked[TOTAL] else heading.table_status
        yield heading._replace(phase=PHASES[phase], table_status=status, note="this phase was not measured")


def _partial_note(series: Series, limit: Reals) -> str:
    """For every row of a voltage or a current, as the worst row stands for all its orders."""
    wanted = (ORDERS > 1) & ((limit > 0) | ((limit[TOTAL] > 0) & (series.total_to_order >= ORDERS)))
    given = np.asarray(series.usual[series.usual.any(axis=1)].all(axis=0))
    if not series.total_to_order or given[wanted].all():
        return ""
    return f"{PARTIAL}, of {named_orders(ORDERS[given].tolist())} only" if given.any() else PARTIAL


def _measured_supply(rows: Iterable[Thevenin], bus: Bus, start: float, windows: int) -> SupplyImpedance:
    """The utilities' `rows` in parallel. A window takes the next measurement, or else the last."""
    basis, groups = basis_for(bus.wiring, True), defaultdict(list)
    for row in rows:
        if row.order <= HIGHEST_ORDER and row.component == basis.natural(row.order):
            groups[row.time, row.order].append(row)
    z_ohm = np.full((windows, len(ORDERS)), np.nan, np.complex128)
    relative_error, filled = np.full(z_ohm.shape, np.nan), dict[int, int]()
    for (time, order), group in sorted(groups.items()):
        parts = [(complex(row.r_ohm or 0, row.x_ohm or 0), row.z_err_ohm or 0.0) for row in group]
        if all(row.status == "measured" for row in group) and (total := sum(1 / z for z, _ in parts)):
            first, filled[order] = filled.get(order, 0), round((time - start) / WINDOW_S)
            z_ohm[first:, order] = 1 / total
            relative_error[first:, order] = sum(error / abs(z) ** 2 for z, error in parts) / abs(total)
    return SupplyImpedance(z_ohm, relative_error)


def _short_circuit(bus: Bus, supply: SupplyImpedance) -> EstimatedCurrent | None:
    if bus.fault_level_mva:
        return EstimatedCurrent(
            1e6 * bus.fault_level_mva / bus.phases / bus.phase_voltage_v, 0, "fault_level_mva"
        )
    basis, found = basis_for(bus.wiring, True), []
    for order in range(1, HIGHEST_SCALED_ORDER + 1):
        z = supply.z_ohm[:, order]
        if basis.natural(order) != "zero" and (z.imag > 0).all():
            amperes = bus.phase_voltage_v / np.hypot(z.real / math.sqrt(order), z.imag / order)
            relative_error = float(np.median(supply.relative_error[:, order])) + SCALING_ERROR * (order > 1)
            found.append(
                EstimatedCurrent(
                    float(np.median(amperes)), relative_error, f"the supply's impedance at order {order}"
                )
            )
    if not found:
        return None
    best = min(found, key=lambda figure: figure.relative_error)
    apart = max(abs(figure.amperes / best.amperes - 1) - figure.relative_error for figure in found)
    return best._replace(
        relative_error=max(best.relative_error, apart)
    )  # orders that disagree show a resonance

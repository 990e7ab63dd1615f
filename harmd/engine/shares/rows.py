"""Lays a window's attribution out as result rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import TINY, Phasors, Reals
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, THD, Contribution, ShareBasis, Status, Thevenin
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.shares.attribution import Z_95, Attribution

CIRCLE_95 = 2.45  # the radius that holds 95 % of a complex error, in standard deviations of either axis
FLATNESS_POWER = 1.5  # fits the radius between a line's and a circle's to 1 %
MOST = 0.5  # a THD share is measured if more of the distortion lies in measured orders than in the others
LEAST_ADMITTANCE = 0.05  # of its estimate; keeps an impedance's error finite where the admittance may be zero
# Of a THD share, times the part of the distortion that lies in orders not attributed. A judgement: a party's
# share of those seldom differs from its share of the rest by more.
IDLE_ERROR = 0.7
WIDEST_MEASURED_PCT = 40  # points: a wider interval cannot tell a main cause from a minor one
_UNKNOWN = (*(None,) * 5, "unknown")  # a share, its two limits, the voltage, the current and the status


@dataclass(frozen=True)
class Heading:
    """What the rows of one window share."""

    time: float
    level_pct: Reals  # [order from 0, phase and all]
    coverage_pct: list[float]  # per party


def contribution_rows(
    model: Model, heading: Heading, found: Attribution, bases: Sequence[ShareBasis], by_phase: bool
) -> Iterator[Contribution]:
    """`bases` is per party."""
    orders = [*map(str, model.orders), THD]
    level = np.vstack(
        [heading.level_pct[model.orders], np.sqrt(np.nansum(heading.level_pct[2:] ** 2, axis=0))]
    )
    weight = found.power / (found.power.sum(axis=0) + TINY)
    idle = IDLE_ERROR * (1 - np.nansum(level[:-1] ** 2, axis=0) / (level[-1] ** 2 + TINY))

    def with_thd(values: Reals, margin: Reals | float = 0.0) -> Reals:
        return np.concatenate([values, (values * weight).sum(axis=1, keepdims=True) + margin], axis=1)

    def with_rss(values: Reals) -> Reals:
        return np.concatenate([values, np.linalg.norm(values, axis=1, keepdims=True)], axis=1)

    share = with_thd(found.share)
    columns = [share, share - with_thd(found.below, idle), share + with_thd(found.above, idle)]
    table = np.stack(
        [*(100 * c for c in columns), with_rss(found.voltage_v), with_rss(found.current_a)], axis=-1
    )
    by_order = np.column_stack([found.measured, found.measured @ weight[:, -1] > MOST])
    measured = (by_order[..., None] & (table[..., 2] - table[..., 1] <= WIDEST_MEASURED_PCT)).tolist()
    exists = np.vstack([found.power > 0, found.power.sum(axis=0) > 0]) & np.isfinite(table).all(axis=(0, 3))
    phases = [*PHASES[: level.shape[1] - 1], ALL_PHASES]
    shown = range(len(phases)) if by_phase else [len(phases) - 1]
    levels = [[pct if pct >= 0 else None for pct in row] for row in level.tolist()]
    given = (exists & found.known[:, None, None]).tolist()
    time, bus, numbers = heading.time, model.roster.bus.name, table.tolist()
    for party, name in enumerate(model.roster.names):
        coverage, basis = heading.coverage_pct[party], bases[party]
        for at, order in enumerate(orders):
            for phase in shown:
                status = "measured" if measured[party][at][phase] else "assumed"
                has_share = given[party][at][phase]
                values = (*numbers[party][at][phase], status) if has_share else _UNKNOWN
                context = levels[at][phase], coverage, basis if has_share else ""
                yield Contribution._make((time, bus, name, phases[phase], order, *values, *context, None))


def _radius_95(errors: Phasors) -> Reals:
    """Of the circle that holds 95 % of two independent complex errors: theory.md, equation 4.11."""
    total, excess = (np.abs(errors) ** 2).sum(axis=0), np.abs((errors**2).sum(axis=0))
    flatness = (total - excess) / np.maximum(total + excess, TINY)
    radius: Reals = np.sqrt(
        (total + excess) / 2 * (Z_95**2 + (CIRCLE_95**2 - Z_95**2) * np.abs(flatness) ** FLATNESS_POWER)
    )
    return radius


def thevenin_rows(model: Model, time: float, circuit: Circuit, found: Attribution) -> Iterator[Thevenin]:
    value, size = circuit.value, np.abs(circuit.value)
    radius = np.hypot(
        _radius_95(circuit.errors), CIRCLE_95 * model.roster.ratio_sd(model.orders)[..., None] * size
    )
    is_impedance = circuit.is_impedance[:, None, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        impedance = np.where(is_impedance, value, 1 / value)
        error = np.where(
            is_impedance, radius, radius / size / np.maximum(size - radius, LEAST_ADMITTANCE * size)
        )
    exists = (np.isfinite(impedance) & np.isfinite(error) & found.known[:, None, None]).tolist()
    impedances, errors, measured = impedance.tolist(), error.tolist(), circuit.measured.tolist()
    source_a = found.source_a
    if not model.basis.angles:
        source_a = np.sqrt((source_a**2).mean(axis=2, keepdims=True))
    sources, bus = source_a.tolist(), model.roster.bus.name
    for party, (name, known) in enumerate(zip(model.roster.names, model.parties, strict=True)):
        pairs = known.steps
        for at, order in enumerate(model.orders.tolist()):
            for part, label in enumerate(model.basis.labels(order)):
                if not exists[party][at][part]:
                    yield Thevenin(
                        time, bus, name, label, order, None, None, None, None, "unknown", None, pairs
                    )
                    continue
                z, j, z_err = impedances[party][at][part], sources[party][at][part], errors[party][at][part]
                status: Status = "measured" if measured[party][at][part] and z_err < abs(z) else "assumed"
                yield Thevenin(
                    time, bus, name, label, order, z.real, z.imag, z_err, abs(z) * j, status, j, pairs
                )

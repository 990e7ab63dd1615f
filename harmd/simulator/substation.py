"""A substation, as data: what is connected, when it is on, and what happens to it.

Vary one, such as STADIUM, with `dataclasses.replace`. Powers are for all phases together, at nominal voltage.
Times are seconds from the start of the simulation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from harmd.core.arrays import Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Detail
from harmd.core.site import UNMETERED, Accuracy, Bus, Party
from harmd.simulator import equipment
from harmd.simulator.equipment import Equipment
from harmd.simulator.random_streams import ORIGIN, RandomStream
from harmd.simulator.rectifiers import CHOKE_DRIVES, POWER_SUPPLIES, REACTOR_DRIVES, Rectifier

# A cycle switches on within its first 40 %, and off within the same part of its second half.
SWITCHING_SPAN = 0.4

# The circuit is solved at least this often; a longer reading aggregates several solutions, as a meter does.
LONGEST_TICK_S = 3.0
SHORTEST_PERIOD_S, LONGEST_PERIOD_S = 0.2, 600.0


@dataclass(frozen=True)
class Timetable:
    """Starts at level `first`, then moves to each (time, level) of `changes`. Full load is 1."""

    changes: tuple[tuple[float, float], ...] = ()
    first: float = 1.0
    ramp_s: float = 0.0

    def level(self, end_s: Reals, tick_s: float, site: RandomStream, name: str) -> Reals:
        """The level during the ticks that end at `end_s`."""
        level, before = np.full(end_s.shape, float(self.first)), self.first
        for at_s, after in sorted(self.changes):
            level += (after - before) * _progress(end_s - at_s, self.ramp_s, tick_s)
            before = after
        return level


@dataclass(frozen=True)
class Cycling:
    """Goes from `low` to full load and back once in each `cycle_s`, at random moments.

    Whatever has the same `group` and `cycle_s` switches at the same moments.
    """

    cycle_s: float
    low: float = 0.0
    ramp_s: float = 0.0
    group: str | None = None
    from_s: float = 0.0  # it is off until then

    def __post_init__(self) -> None:
        if not 0 <= self.ramp_s < self.cycle_s:
            raise InputError(f"a cycle of {self.cycle_s} s must be longer than its ramp of {self.ramp_s} s")

    def level(self, end_s: Reals, tick_s: float, site: RandomStream, name: str) -> Reals:
        """The level during the ticks that end at `end_s`."""
        random = site / "switching" / (self.group or name)
        cycles = end_s / self.cycle_s + (random / "offset").uniform(ORIGIN)[0]
        on = np.zeros(end_s.shape)
        for cycle in (np.floor(cycles) - 1, np.floor(cycles)):  # a ramp may run into the next cycle
            moments = SWITCHING_SPAN * random.uniform(cycle.astype(np.int64), np.arange(2)) + (0, 0.5)
            done = _progress(((cycles - cycle)[:, None] - moments) * self.cycle_s, self.ramp_s, tick_s)
            on += done[:, 0] - done[:, 1]
        return (self.low + (1 - self.low) * on) * _progress(end_s - self.from_s, 0, tick_s)


def _progress(since_s: Reals, ramp_s: float, tick_s: float) -> Reals:
    """How much of a change has happened. The tick that holds a sudden one sees a part of it."""
    return np.clip(since_s / max(ramp_s, tick_s), 0, 1)


Schedule = Timetable | Cycling

ALWAYS = Timetable()


@dataclass(frozen=True)
class Meter:
    """An instrument with its transformers. Each channel's fixed error is drawn from `accuracy`."""

    name: str
    detail: Detail = Detail.PHASORS
    accuracy: Accuracy = Accuracy()  # noqa: RUF009 (it is frozen)
    voltage_noise_pct: float = 0.002  # on each order of a 3 s reading, of the nominal voltage
    current_noise_pct: float = 0.005  # likewise, of the rated current of what it measures
    clock_offset_s: float = 0.0  # added to its time stamps
    clock_drift_ppm: float = 0.0
    lost_fraction: float = 0.0  # of readings, at random
    outages: tuple[tuple[float, float], ...] = ()  # (from, until): every reading is lost
    flags_dips: bool = True
    # The steps in which it gives a harmonic: of the same reading's fundamental, and of angle. 0 is exact.
    step_pct: float = 0.0
    step_deg: float = 0.0
    garbled_fraction: float = 0.0  # of readings, in which one harmonic's magnitude is 32767
    # Wiring faults. Phases count from 0, and those that the bus lacks are ignored.
    reversed_cts: tuple[int, ...] = ()  # the inputs whose CT is the wrong way round
    voltage_phases: tuple[int, int, int] = (0, 1, 2)  # the phase wired to each input
    current_phases: tuple[int, int, int] = (0, 1, 2)
    ct_factor: float = 1.0  # the ratio set in the meter, over the true one
    vt_factor: float = 1.0


@dataclass(frozen=True)
class Load:
    """Equipment that draws `kw` at full load, or exports if that is negative."""

    equipment: Equipment | Rectifier
    kw: float
    schedule: Schedule = ALWAYS
    lag_deg: float | None = None  # of the fundamental current, if not the equipment's; shifts the waveform
    fluctuation_pct: float = 0.5  # the standard deviation of its power
    harmonic_fluctuation_pct: float = 2.0  # and that of each order by itself
    unbalance_pct: float = 3.0  # the standard deviation among its phases
    earthed: bool = True  # False for a delta, which passes no zero sequence


@dataclass(frozen=True)
class ShuntBank:
    """A capacitor bank, or with `tuned_order` a filter. `kvar` is its output at the fundamental."""

    kvar: float
    schedule: Schedule = ALWAYS
    tuned_order: float | None = None
    quality: float = 40.0  # a filter's X/R at its tuned order
    loss_pct: float = 0.2  # a plain bank's series resistance, of its reactance at the fundamental
    earthed: bool = False


@dataclass(frozen=True)
class FeederFilter:
    """Cancels most of its feeder's current at some orders, whether that is emitted or absorbed."""

    orders: tuple[int, ...] = (5, 7, 11, 13)
    removes_pct: float = 85.0
    schedule: Schedule = ALWAYS


@dataclass(frozen=True)
class Feeder:
    """A customer's feeder. Those with no meter make up the party `unmetered`."""

    name: str
    meter: Meter | None
    loads: tuple[Load, ...] = ()
    banks: tuple[ShuntBank, ...] = ()
    active_filter: FeederFilter | None = None


@dataclass(frozen=True)
class Supply:
    """The grid behind a delta-star transformer.

    With no meter here, the utility is all that lies beyond the metered customers.
    """

    name: str = "utility"
    meter: Meter | None = Meter("incomer")
    grid_fault_mva: float = 2500.0
    grid_x_over_r: float = 8.0
    transformer_mva: float = 20.0
    transformer_x_pct: float = 11.0
    transformer_r_pct: float = 0.6
    skin_exponent: float = 0.5  # resistances grow as the order to this power
    voltage_pct: float = 102.0  # at no load
    voltage_drift_pct: float = 0.15
    unbalance_pct: float = 0.2
    # (order, percent, degrees against the grid's own fundamental), as seen from the bus
    background: tuple[tuple[int, float, float], ...] = (
        (3, 0.15, 40),
        (5, 0.9, 140),
        (7, 0.5, 70),
        (11, 0.2, -50),
        (13, 0.12, 130),
    )
    background_drift_pct: float = 10.0  # the standard deviation of each order, over minutes to hours
    background_fluctuation_pct: float = 0.5  # and over seconds
    background_unbalance_pct: float = 4.0
    grid_banks: tuple[ShuntBank, ...] = ()  # on the transformer's primary
    bus_banks: tuple[ShuntBank, ...] = ()  # on its secondary, but upstream of the incomer's meter


@dataclass(frozen=True)
class SupplyChange:
    """The transformer's impedance is multiplied by `factor`: 2 when one of a pair is switched out."""

    at_s: float
    factor: float


@dataclass(frozen=True)
class BackgroundChange:
    """The background is multiplied by `factor`, at the given orders or at all."""

    at_s: float
    factor: float
    orders: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Dip:
    """The grid's voltage falls to `residual_pct` on some phases. Above 100 it is a swell."""

    at_s: float
    duration_s: float
    residual_pct: float
    phases: tuple[int, ...] = (0, 1, 2)


Event = SupplyChange | BackgroundChange | Dip


@dataclass(frozen=True)
class Substation:
    """One bus, with all that is connected to it and all that will happen to it."""

    customers: tuple[Feeder, ...]
    supply: Supply = Supply()
    events: tuple[Event, ...] = ()
    name: str = "pcc"
    nominal_kv: float = 11.0
    frequency_hz: Literal[50, 60] = 50
    wiring: Literal["4-wire", "3-wire", "1-phase"] = "4-wire"
    orders: tuple[int, ...] = tuple(range(1, 26, 2))
    period_s: float = 3.0

    def __post_init__(self) -> None:
        orders, names = list(self.orders), [party.name for party in self.parties]
        if orders[:1] != [1] or orders != sorted(set(orders)) or orders[-1] > HIGHEST_ORDER:
            raise InputError(
                f'substation "{self.name}": orders must ascend from 1 to at most {HIGHEST_ORDER}'
            )
        if not SHORTEST_PERIOD_S <= self.period_s <= LONGEST_PERIOD_S:
            raise InputError(
                f'substation "{self.name}": period_s must be from {SHORTEST_PERIOD_S} to {LONGEST_PERIOD_S}'
            )
        if len(set(names)) < len(names):
            raise InputError(f'substation "{self.name}": each party needs a name of its own')
        if not self.meters:
            raise InputError(f'substation "{self.name}" needs at least one meter')

    def with_meter(self, name: str, **changes: Any) -> Self:
        """The same substation, with some fields of one meter changed."""
        if name not in (meter.name for meter in self.meters):
            raise InputError(f'substation "{self.name}" has no meter "{name}"')

        def changed(meter: Meter | None) -> Meter | None:
            return replace(meter, **changes) if meter and meter.name == name else meter

        customers = tuple(replace(customer, meter=changed(customer.meter)) for customer in self.customers)
        supply = replace(self.supply, meter=changed(self.supply.meter))
        return replace(self, supply=supply, customers=customers)

    @property
    def parties(self) -> tuple[Supply | Feeder, ...]:
        return self.supply, *self.customers

    @property
    def meters(self) -> tuple[Meter, ...]:
        return tuple(party.meter for party in self.parties if party.meter)

    @property
    def seen_as(self) -> tuple[str, ...]:
        """The name under which each of `parties` can be told apart by the meters."""
        rest = UNMETERED if self.supply.meter else self.supply.name
        return tuple(party.name if party.meter else rest for party in self.parties)

    @property
    def bus(self) -> Bus:
        """What the engine is told: names and ratings, but no impedance."""
        parties = tuple(
            Party(name=p.name, role="utility" if p is self.supply else "customer", meter=p.meter.name)
            for p in self.parties
            if p.meter
        )
        return Bus(
            name=self.name,
            nominal_kv=self.nominal_kv,
            frequency_hz=self.frequency_hz,
            wiring=self.wiring,
            parties=parties,
        )

    @property
    def accuracy(self) -> dict[str, Accuracy]:
        """The meters' data sheets, as the engine takes them."""
        return {meter.name: meter.accuracy for meter in self.meters}

    @property
    def ticks_per_reading(self) -> int:
        return math.ceil(self.period_s / LONGEST_TICK_S)

    @property
    def tick_s(self) -> float:
        return self.period_s / self.ticks_per_reading


# The rectifiers whose spectra are nearest to these ideal sources'.
BUILDS: Mapping[Equipment | Rectifier, Rectifier] = {
    equipment.LARGE_DRIVE: CHOKE_DRIVES,
    equipment.SMALL_DRIVE: REACTOR_DRIVES,
    equipment.COMPUTERS: POWER_SUPPLIES,
}


def with_rectifiers(
    site: Substation, builds: Mapping[Equipment | Rectifier, Rectifier] = BUILDS
) -> Substation:
    """The same substation, with rectifiers in the place of some kinds of load."""

    def changed(load: Load) -> Load:
        build = builds.get(load.equipment)
        return replace(load, equipment=build, lag_deg=None) if build else load

    customers = (replace(c, loads=tuple(map(changed, c.loads))) for c in site.customers)
    return replace(site, customers=tuple(customers))


# A 132/11 kV substation feeding a stadium and a factory, with a G4430 on each feeder. Its sources are ideal.
STADIUM = Substation(
    customers=(
        Feeder(
            "stadium",
            Meter("stadium-feeder"),
            loads=(
                Load(equipment.BUILDING, 1100),
                Load(equipment.DISCHARGE_LAMPS, 700, Cycling(1500, low=0.3)),  # floodlights
                Load(equipment.COMPUTERS, 180, Cycling(610, low=0.4)),  # screens and broadcast
                Load(equipment.LARGE_DRIVE, 1600, Cycling(260, low=0.55), earthed=False),  # chillers
            ),
        ),
        Feeder(
            "factory",
            Meter("factory-feeder"),
            loads=(
                Load(equipment.LINEAR, 1600, earthed=False),
                Load(equipment.ELECTRONIC_LAMPS, 200),
                Load(equipment.AIR_CONDITIONERS, 350, Cycling(830)),
                Load(equipment.SMALL_DRIVE, 420, Cycling(340, low=0.1), lag_deg=5, earthed=False),
            ),
        ),
    )
)

# The site that the commands and the daemon play.
DEFAULT_SITE = with_rectifiers(STADIUM)

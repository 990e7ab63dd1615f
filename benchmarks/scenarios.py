"""Buses that make attribution hard. Each varies the simulator's stadium site in one way."""

from dataclasses import dataclass, replace

from harmd.core.frames import Detail
from harmd.core.site import Accuracy, Bus
from harmd.simulator import equipment, rectifiers
from harmd.simulator.substation import (
    ALWAYS,
    BUILDS,
    STADIUM,
    Cycling,
    Feeder,
    FeederFilter,
    Load,
    Meter,
    Schedule,
    ShuntBank,
    Substation,
    Supply,
    SupplyChange,
    with_rectifiers,
)

HOUR_S = 3600.0
SITE = replace(STADIUM, orders=(1, 3, 5, 7, 11, 13))


@dataclass(frozen=True)
class Scenario:
    substation: Substation
    hours: int = 3
    settled_s: float = HOUR_S  # windows that end by then count towards coverage alone
    fault_level_mva: float | None = None  # what the configuration claims
    panel_s: float | None = None  # the period of the meters that give only magnitudes, if it is longer

    @property
    def bus(self) -> Bus:
        return self.substation.bus.model_copy(update={"fault_level_mva": self.fault_level_mva})


def fault_level_mva(supply: Supply) -> float:
    """At the bus, as the nameplates give it."""
    return 1 / (1 / supply.grid_fault_mva + supply.transformer_x_pct / 100 / supply.transformer_mva)


def _with_customers(*customers: Feeder) -> Substation:
    return replace(SITE, customers=(*SITE.customers, *customers))


def _with_mill(bank: ShuntBank) -> Substation:
    """The mill distorts nothing, so any share that it is given is false blame."""
    load = Load(equipment.LINEAR, 1200, earthed=False)
    return _with_customers(Feeder("mill", Meter("mill-feeder"), (load,), (bank,)))


def _with_supply(**changes: object) -> Substation:
    return replace(SITE, supply=replace(SITE.supply, **changes))


def with_meters(site: Substation, **changes: object) -> Substation:
    """The same change to every meter."""
    supply, *customers = (replace(p, meter=p.meter and replace(p.meter, **changes)) for p in site.parties)
    return replace(site, supply=supply, customers=tuple(customers))


def _rescheduled(schedules: dict[equipment.Equipment, Schedule], rest: Schedule | None = None) -> Substation:
    """Loads of the given kinds get new schedules; the others get `rest`, or keep their own."""

    def changed(load: Load) -> Load:
        return replace(load, schedule=schedules.get(load.equipment, rest or load.schedule))

    customers = (replace(c, loads=tuple(map(changed, c.loads))) for c in SITE.customers)
    return replace(SITE, customers=tuple(customers))


def _simultaneous() -> Substation:
    """Both customers' drives always switch together. Only their smaller loads switch alone."""
    return _rescheduled(
        {
            equipment.LARGE_DRIVE: Cycling(260, low=0.55, group="shift"),
            equipment.SMALL_DRIVE: Cycling(260, low=0.1, group="shift"),
        }
    )


def _ramps() -> Substation:
    """Every change takes 20 s to 2 minutes."""
    return _rescheduled(
        {
            equipment.DISCHARGE_LAMPS: Cycling(1500, low=0.3, ramp_s=120),
            equipment.COMPUTERS: Cycling(610, low=0.4, ramp_s=20),
            equipment.LARGE_DRIVE: Cycling(520, low=0.55, ramp_s=60),
            equipment.AIR_CONDITIONERS: Cycling(830, ramp_s=30),
            equipment.SMALL_DRIVE: Cycling(680, low=0.1, ramp_s=45),
        }
    )


def _workshop(number: int) -> Feeder:
    kinds = equipment.SMALL_DRIVE, equipment.COMPUTERS, equipment.LARGE_DRIVE, equipment.ELECTRONIC_LAMPS
    switched = Load(kinds[number % len(kinds)], 100 + 25 * number, Cycling(400 + 110 * number, low=0.2))
    return Feeder(f"shop-{number}", Meter(f"shop-{number}-feeder"), (Load(equipment.LINEAR, 400), switched))


def _unmetered() -> Substation:
    drive = Load(equipment.SMALL_DRIVE, 600, Cycling(470, low=0.3), earthed=False)
    return _with_customers(Feeder("quarry", None, (Load(equipment.LINEAR, 900), drive)))


def _exporting() -> Substation:
    """The farm exports more than the others draw at times, so the incomer's power reverses too."""
    inverters = equipment.Equipment(
        resistive_fraction=0.1, spectrum=((1, 100, 0), (5, 2.5, 60), (7, 1.8, -40), (11, 0.8, 100))
    )
    output = Load(inverters, -6000, Cycling(900, low=0.4, ramp_s=30), earthed=False)
    return _with_customers(Feeder("solar-farm", Meter("solar-feeder"), (output,)))


def _poor_meters() -> Substation:
    site = with_meters(
        SITE,
        accuracy=Accuracy(magnitude_pct=3, angle_deg=0.5),
        voltage_noise_pct=0.01,
        current_noise_pct=0.025,
        lost_fraction=0.05,
    )
    customers = (
        replace(customer, meter=replace(customer.meter, clock_offset_s=offset_s))
        for customer, offset_s in zip(site.customers, (4.0, -2.5), strict=True)
    )
    return replace(site, customers=tuple(customers))


def _drives(build: rectifiers.Rectifier) -> Substation:
    """The stadium's chillers are of that build."""
    return with_rectifiers(SITE, {**BUILDS, equipment.LARGE_DRIVE: build})


def _filtered() -> Substation:
    stadium, factory = SITE.customers
    return replace(SITE, customers=(replace(stadium, active_filter=FeederFilter()), factory))


def _alone(bank: ShuntBank, *loads: Load) -> Substation:
    """No other customer's step can measure this one."""
    return replace(SITE, customers=(Feeder("mill", Meter("mill-feeder"), loads, (bank,)),))


def _resistive_steps() -> Substation:
    """A step at unity power factor hardly shows the supply's reactance."""
    heaters = equipment.Equipment(resistive_fraction=1, spectrum=((1, 100, 0),))
    bakery = Feeder("bakery", Meter("bakery-feeder"), (Load(heaters, 1200, Cycling(300), earthed=False),))
    return replace(SITE, customers=(*_rescheduled({}, rest=ALWAYS).customers, bakery))


def _alternating() -> Substation:
    """One of two transformers goes out and comes back, 25 minutes at a time."""
    return replace(SITE, events=tuple(SupplyChange(1500 * n, 2 if n % 2 else 0.5) for n in range(1, 8)))


def _snapshots() -> Substation:
    """Ten cycles hold four times the noise of 3 s."""
    return with_meters(SITE, step_pct=0.1, step_deg=1, voltage_noise_pct=0.008, current_noise_pct=0.02)


_MILL = Load(equipment.LINEAR, 1200, Cycling(420, low=0.5), earthed=False)


def _panel_meters(site: Substation, *better: str) -> Substation:
    """All give magnitudes only, but for those of the `better` parties."""
    plain = with_meters(site, detail=Detail.MAGNITUDES)
    supply, *customers = (
        a if a.name in better else b for a, b in zip(site.parties, plain.parties, strict=True)
    )
    return with_rectifiers(replace(site, supply=supply, customers=tuple(customers)))


def _one_meter() -> Substation:
    stadium, factory = SITE.customers
    return replace(
        SITE, supply=replace(SITE.supply, meter=None), customers=(stadium, replace(factory, meter=None))
    )


# On this 170 MVA bus, 3400 kvar resonates at the 7th.
IDEAL_SCENARIOS = {
    # The simulator's own bus, of 170 MVA.
    "stadium": Scenario(SITE),
    # A third customer has only linear load and a 2000 kvar bank. Its true share is zero.
    "fixed-bank": Scenario(_with_mill(ShuntBank(2000))),
    # That bank goes in and out once in each half hour.
    "switched-bank": Scenario(_with_mill(ShuntBank(2000, Cycling(1800)))),
    # That bank is a filter tuned to order 4.7.
    "tuned-filter": Scenario(_with_mill(ShuntBank(2000, tuned_order=4.7))),
    # That bank has 3400 kvar, and resonates near the 7th.
    "customer-resonance": Scenario(_with_mill(ShuntBank(3400))),
    # A 3400 kvar bank is upstream of the incomer's meter.
    "supply-resonance": Scenario(_with_supply(bus_banks=(ShuntBank(3400),))),
    # The background has 3 % of the 5th, drifts by 25 % and fluctuates by 2 %.
    "restless-background": Scenario(
        _with_supply(
            background=((3, 0.4, 40), (5, 3.0, 140), (7, 1.8, 70), (11, 0.7, -50), (13, 0.4, 130)),
            background_drift_pct=25,
            background_fluctuation_pct=2,
        )
    ),
    # The transformer's impedance doubles after an hour. Errors count from half an hour later.
    "supply-change": Scenario(replace(SITE, events=(SupplyChange(HOUR_S, 2),)), settled_s=1.5 * HOUR_S),
    # Both customers' drives always switch together.
    "simultaneous": Scenario(_simultaneous()),
    # Every change of load takes 20 s to 2 minutes.
    "ramps": Scenario(_ramps()),
    # There are ten customers.
    "many-feeders": Scenario(_with_customers(*map(_workshop, range(8)))),
    # A third customer, with drives, has no meter.
    "unmetered-feeder": Scenario(_unmetered()),
    # Clocks are 4 s fast and 2.5 s slow, 5 % of readings are lost, sensors are good to 3 % and 0.5°, and
    # noise is five times larger.
    "poor-meters": Scenario(_poor_meters()),
    # Every load stays on.
    "nothing-switches": Scenario(_rescheduled({}, rest=ALWAYS)),
    # The run lasts an hour, and every window counts.
    "first-hour": Scenario(SITE, hours=1, settled_s=0),
    # Meters give P and Q for each order, but no angles.
    "no-angles": Scenario(with_meters(SITE, detail=Detail.POWERS)),
    # Meters give one reading in ten minutes, for six hours.
    "ten-minute-values": Scenario(replace(SITE, period_s=600), hours=6),
    # A solar farm exports up to 6 MW.
    "exporting-feeder": Scenario(_exporting()),
    # The configured fault level is 2.5 times the true one.
    "wrong-fault-level": Scenario(SITE, fault_level_mva=2.5 * fault_level_mva(SITE.supply)),
    # An active filter at the stadium comes and goes.
    "active-filter": Scenario(_filtered()),
    # The stadium's loads and a 2000 kvar bank are the only customer.
    "lone-bank": Scenario(_alone(ShuntBank(2000), *SITE.customers[0].loads)),
    # Linear load and a filter tuned to order 4.7 are the only customer.
    "lone-filter": Scenario(_alone(ShuntBank(2000, tuned_order=4.7), _MILL)),
    # Only heaters switch.
    "resistive-steps": Scenario(_resistive_steps()),
    # One of two transformers goes out and comes back, 25 minutes at a time.
    "alternating-supply": Scenario(_alternating()),
    # Meters give ten cycles, in steps of 0.1 % and one degree.
    "coarse-snapshots": Scenario(_snapshots()),
    # Three readings in a thousand hold 32767.
    "garbled-values": Scenario(with_meters(SITE, garbled_fraction=0.003)),
}

# The benchmark gives every one of those real rectifiers, and tries other builds too.
SCENARIOS = {
    **{name: replace(s, substation=with_rectifiers(s.substation)) for name, s in IDEAL_SCENARIOS.items()},
    # The chillers have AC reactors.
    "reactor-drives": Scenario(_drives(rectifiers.REACTOR_DRIVES)),
    # They have slim DC links.
    "slim-links": Scenario(_drives(rectifiers.SLIM_DRIVES)),
    # They draw a smooth DC current.
    "smooth-current": Scenario(_drives(rectifiers.SMOOTH_RECTIFIER)),
    # They have twelve pulses.
    "twelve-pulse": Scenario(_drives(rectifiers.TWELVE_PULSE_DRIVE)),
    # They are behind a delta-star transformer.
    "dy-transformer": Scenario(_drives(replace(rectifiers.CHOKE_DRIVES, behind_dy=1))),
    # No load answers the harmonic voltage.
    "ideal-sources": Scenario(SITE),
}

_CLAIMED_MVA = 1.15 * fault_level_mva(SITE.supply)  # as far off as a planning figure may be
MAGNITUDE_SCENARIOS = {
    "magnitudes": Scenario(_panel_meters(SITE), 6, 2 * HOUR_S, _CLAIMED_MVA),
    "magnitudes-no-fault-level": Scenario(_panel_meters(SITE), 6, 2 * HOUR_S),
    "magnitudes-one-meter": Scenario(_panel_meters(_one_meter()), 6, 2 * HOUR_S, _CLAIMED_MVA),
    "magnitudes-bank": Scenario(_panel_meters(_with_mill(ShuntBank(2000))), 6, 2 * HOUR_S, _CLAIMED_MVA),
    "mixed-meters": Scenario(_panel_meters(SITE, SITE.supply.name), 6, 2 * HOUR_S, panel_s=60),
}

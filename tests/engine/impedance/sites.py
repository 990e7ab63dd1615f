"""Buses whose customers are hard to model."""

from dataclasses import replace

import numpy as np

from harmd.core.bridge import response
from harmd.simulator import equipment, rectifiers
from harmd.simulator.substation import Cycling, Feeder, Load, Meter, ShuntBank, Substation, Supply, Timetable

WEAK = Supply(transformer_mva=12, background_fluctuation_pct=1.5)
BUILDS = {
    "line reactor": rectifiers.REACTOR_DRIVES,
    "DC choke": rectifiers.CHOKE_DRIVES,
    "slim link": rectifiers.SLIM_DRIVES,
    "smooth current": rectifiers.SMOOTH_RECTIFIER,
    "twelve pulses": rectifiers.TWELVE_PULSE_DRIVE,
    "behind Dy": replace(rectifiers.REACTOR_DRIVES, behind_dy=1),
}
LAMPS = Feeder("lamps", Meter("lamps"), (Load(equipment.DISCHARGE_LAMPS, 1200, Cycling(700, low=0.4)),))


def works(build, *banks):
    loads = Load(equipment.LINEAR, 1000), Load(build, 900), Load(build, 500, Cycling(900))
    return Feeder("works", Meter("works"), tuple(replace(load, earthed=False) for load in loads), banks)


def bus_of(*customers, supply=WEAK):
    return Substation(customers, supply, wiring="3-wire", orders=(1, 5, 7, 11, 13))


def with_drives(build="line reactor"):
    return bus_of(works(BUILDS[build]), LAMPS)


def lone_customer():
    """Its own steps never measure it, and nobody else steps."""
    supply = replace(WEAK, meter=None, background_fluctuation_pct=4)
    return bus_of(works(rectifiers.REACTOR_DRIVES, ShuntBank(500)), supply=supply)


def farm_at_dawn():
    """At a tenth of their rating the inverters emit and damp as ever, which is ten times as much per kW."""
    spectrum = (1, 100, 0), (5, 25, 70), (7, 15, -40), (11, 8, 10), (13, 6, 150)
    inverters = Load(equipment.Equipment(spectrum, resistive_fraction=2.5), -600, earthed=False)
    return bus_of(Feeder("farm", Meter("farm"), (inverters,), (ShuntBank(200),)), LAMPS)


def active_filter_starts(at_s):
    """It cancels four fifths of what the drives emit, draws next to no power, and leaves their admittance."""
    drives, orders = Load(rectifiers.REACTOR_DRIVES, 2000, earthed=False), np.array([5, 7, 11, 13])
    drawn = response(rectifiers.REACTOR_DRIVES.bridge, orders).current
    opposite = zip(
        orders.tolist(), 80 * drives.kw * abs(drawn), np.angle(-drawn, True) - 90 * (orders - 1), strict=True
    )
    cancelling = equipment.Equipment(((1, 100, 0), *opposite), resistive_fraction=0)
    active = Load(cancelling, 1, Timetable(((at_s, 1),), 0), harmonic_fluctuation_pct=0, earthed=False)
    return bus_of(Feeder("works", Meter("works"), (drives, active)), LAMPS)


def unseen_switching():
    """Something with a large admittance and next to no power comes and goes."""
    damper = Load(
        equipment.Equipment(((1, 100, 0),), resistive_fraction=300), 5, Cycling(1100), earthed=False
    )
    mill = Feeder("mill", Meter("mill"), (Load(equipment.LINEAR, 2000, earthed=False), damper))
    return bus_of(mill, replace(LAMPS, loads=(Load(equipment.DISCHARGE_LAMPS, 2000, Cycling(400)),)))


def drives_in_turn():
    """Two builds share the work in turn, so no one admittance per ampere of 5th fits the feeder."""
    turns = [(1500.0 * turn, turn % 2) for turn in range(1, 6)]
    first = Load(rectifiers.REACTOR_DRIVES, 1500, Timetable(tuple(turns), 0), earthed=False)
    second = Load(
        rectifiers.SLIM_DRIVES, 1500, Timetable(tuple((t, 1 - on) for t, on in turns)), earthed=False
    )
    return bus_of(Feeder("works", Meter("works"), (first, second)), LAMPS)


def bank_in_stages():
    stages = [
        ShuntBank(kvar, Cycling(cycle_s), 3.8) for kvar, cycle_s in ((270, 1900), (300, 2600), (340, 3100))
    ]
    load = Load(equipment.LINEAR, 2500, fluctuation_pct=3, earthed=False)
    return bus_of(Feeder("store", Meter("store"), (load,), tuple(stages)), LAMPS)


def town_at_dusk(evening_s):
    """No load steps. The loads then fall to a third, and with them the noise in the supply's current."""
    dusk = Timetable(((evening_s, 0.3),), ramp_s=3600)
    kinds = (equipment.LINEAR, 2500, 0.3), (equipment.DISCHARGE_LAMPS, 700, 1.0)
    loads = tuple(
        Load(kind, kw, dusk, fluctuation_pct=pct, unbalance_pct=10, earthed=False) for kind, kw, pct in kinds
    )
    return bus_of(*(Feeder(name, Meter(name), loads) for name in ("north", "south", "east")))

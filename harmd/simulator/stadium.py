"""The default site: a 132/11 kV substation feeding a stadium and a factory, with a G4430 on each feeder."""

from harmd.simulator import equipment
from harmd.simulator.schedules import Cycling
from harmd.simulator.substation import Customer, Load, Meter, Substation

STADIUM = Substation(
    customers=(
        Customer(
            "stadium",
            Meter("stadium-feeder"),
            loads=(
                Load(equipment.BUILDING, 1100),
                Load(equipment.DISCHARGE_LAMPS, 700, Cycling(1500, low=0.3)),  # floodlights
                Load(equipment.COMPUTERS, 180, Cycling(610, low=0.4)),  # screens and broadcast
                Load(equipment.LARGE_DRIVE, 1600, Cycling(260, low=0.55), earthed=False),  # chillers
            ),
        ),
        Customer(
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

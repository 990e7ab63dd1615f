"""Each test fails without the part of a customer's model that its name or comment gives."""

import numpy as np
import pytest

from harmd.simulator import rectifiers
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder, Load, Meter
from tests.engine.impedance import sites
from tests.engine.impedance.sockets import Socket
from tests.engine.running import marks, run, with_meters, without_angles

pytestmark = pytest.mark.slow


def marked(site, hours=2, after_s=1800):
    simulation = Simulation(site, seed=1)
    return marks(simulation, run(simulation, hours * 3600), after_s)


@pytest.mark.parametrize(
    ("build", "most_error"),
    [
        ("line reactor", 1.0),
        ("DC choke", 0.9),
        ("slim link", 2.0),
        ("smooth current", 1.2),
        ("twelve pulses", 0.7),
        ("behind Dy", 0.8),
    ],
)
def test_rectifiers_of_any_build_are_learnt(build, most_error):
    error, covered = marked(sites.with_drives(build))
    assert error < most_error
    assert covered > 0.93


def test_the_backgrounds_movements_measure_a_lone_customer():
    error, covered = marked(sites.lone_customer())
    assert error < 1.5
    assert covered > 0.93


def test_drives_whose_fifth_is_cancelled_still_couple_the_orders():
    drive = Load(rectifiers.TWELVE_PULSE_DRIVE, 3500, earthed=False)
    assert marked(sites.bus_of(Feeder("mill", Meter("mill"), (drive,)), sites.LAMPS))[0] < 0.8


def test_the_intervals_allow_for_coupling_that_p_and_q_hide():
    assert marked(without_angles(sites.with_drives()))[1] > 0.88


def test_coarse_steps_do_not_shrink_the_admittance():
    error, covered = marked(with_meters(sites.with_drives(), step_pct=0.1, step_deg=1))
    assert error < 1.85
    assert covered > 0.95


def test_an_active_filter_hides_the_fifth_but_not_the_drives():
    assert marked(sites.active_filter_starts(5400))[1] > 0.85


def test_an_admittance_that_varies_unseen_widens_the_intervals():
    assert marked(sites.unseen_switching())[1] > 0.97


def test_a_source_that_jumps_in_a_few_pairs_is_no_varying_admittance():
    def width(jump_a):
        socket = Socket(0.03 + 0.2j, hours=2, customers=("works", "shop"))
        socket.add_rectifier(20 + 5 * socket.switched(60), "works")
        socket.add_rectifier(10 + 0 * socket.seconds, "shop")
        socket.conductance["shop"] += 0.05
        socket.harmonics["shop"] += socket.noise(0.01) + jump_a * socket.switched(420)[:, None]
        results = socket.results()
        rows = [
            row for row in results.thevenin if (row.time, row.party) == (results.windows[-1].time, "shop")
        ]
        return np.array([row.z_err_ohm for row in rows])

    assert (width(0.15) < 3 * width(0)).all()  # as a varying admittance, they would widen it fifteenfold


def test_the_intervals_keep_a_floor_for_what_no_linear_rectifier_does():
    assert marked(sites.with_drives("slim link"), hours=6)[1] > 0.93


def test_inverters_at_low_power_keep_their_admittance():
    assert marked(sites.farm_at_dawn())[0] < 1.3


def test_small_stages_of_a_bank_are_seen_through_the_loads_fluctuation():
    error, covered = marked(sites.bank_in_stages())
    assert error < 0.8
    assert covered > 0.95

"""The supply's impedance and its stated error. Each test fails without one part of the estimator."""

import numpy as np
import pytest

from harmd.engine.impedance.asymmetry import of_supply
from harmd.engine.impedance.estimate import Estimate
from harmd.engine.impedance.fit import Sample, reweighted_pass
from harmd.engine.impedance.supply import like_the_line, supply_prior, with_z1_error
from harmd.engine.pairs.comparison import PairSet
from harmd.simulator.simulation import Simulation
from tests.engine.impedance import sites
from tests.engine.impedance.sockets import RECTIFIER, Socket
from tests.engine.running import marks, run

CABLE, TRANSFORMER = 0.8 + 0.06j, 0.03 + 0.25j


def with_rectifier(every_s=90, amperes=8, **options):
    socket = Socket(TRANSFORMER, **options)
    socket.add_rectifier(4 + amperes * socket.switched(every_s))
    return socket


def failed_check(results):
    return next((part for part in results.windows[-1].note.split("; ") if "has an impedance" in part), "")


@pytest.mark.parametrize("z1", [CABLE, 0.4 + 0.25j, TRANSFORMER])
@pytest.mark.parametrize("current_noise_a", [1e-3, 1e-2])
def test_a_resistors_steps_do_not_measure_the_reactance(z1, current_noise_a):
    socket = Socket(z1)
    socket.conductance["load"] += 0.04 * socket.switched(45)
    socket.current_noise_a = current_noise_a
    error, stated, measured = socket.supply(socket.results())
    assert (error < stated).all()
    assert not measured.any()


def test_a_resistance_that_is_large_for_the_load_means_a_small_reactance():
    socket = Socket(CABLE)
    socket.conductance["load"] += 0.04 * socket.switched(45)
    assert socket.supply(socket.results())[0][0] < 1


def test_the_turn_of_the_reference_is_taken_out():
    """A large load with few harmonics turns the background by as much as its current moves the voltage."""
    socket = with_rectifier(amperes=2)
    socket.drawn["load"] += (20 - 10j) * socket.switched(90) + 10j * socket.switched(400, 30)
    error, stated, measured = socket.supply(socket.results())
    assert (error < np.minimum(stated, 0.02)).all()
    assert measured.all()


def test_one_pair_measures_nothing():
    for steps in (1, 2):
        socket = Socket(TRANSFORMER, hours=1 / 6)
        socket.add_rectifier(4 + 8 * (np.minimum(socket.seconds // 120, steps) % 2))
        assert socket.supply(socket.results())[2].all() == (steps == 2)


def test_drift_of_the_background_does_not_bias_small_steps():
    """A bank's current follows the background, so both sides of the regression hold its drift."""
    socket = Socket(TRANSFORMER, hours=2)
    socket.add_rectifier(4 + 1.5 * socket.switched(30))
    socket.background += socket.noise(0.15)
    socket.harmonics["load"] += 0.8j * (socket.background - socket.background.mean(axis=0))
    error, stated, _ = socket.supply(socket.results())
    assert (error < stated).all()


def test_a_few_spoilt_pairs_count_for_little():
    socket = with_rectifier()
    socket.background += 2 * np.isin(socket.seconds // 90, [7, 19, 31])[:, None]
    assert (socket.supply(socket.results())[0] < 0.015).all()


def test_a_resonance_tells_of_an_order_that_no_step_moves():
    socket = with_rectifier()
    socket.z /= 1 - (np.array([3, 5, 7]) / 8.5) ** 2
    socket.harmonics["load"][:, 2] = 0
    error, stated, measured = socket.supply(socket.results())
    assert error[2] < min(stated[2], 0.25)
    assert measured.tolist() == [True, True, False]


def test_fluctuations_measure_a_supply_where_nothing_switches():
    socket = Socket(TRANSFORMER)
    socket.add_rectifier(20 + 0.3 * socket.random.normal(size=len(socket.seconds)))
    results = socket.results()
    error, stated, measured = socket.supply(results)
    assert not any(pair.accepted for pair in results.pairs)
    assert (error < np.minimum(stated, 0.05)).all()
    assert measured.all()


@pytest.mark.slow
def test_the_days_fluctuations_are_not_corrected_by_the_nights_noise():
    simulation = Simulation(sites.town_at_dusk(4 * 3600), seed=2)
    results = run(simulation, 7 * 3600)
    error, covered = marks(simulation, results, after_s=5 * 3600)
    assert not any(pair.accepted for pair in results.pairs)
    assert error < 1.5
    assert covered > 0.93


def test_a_faint_sequence_in_the_fluctuations_is_no_asymmetry():
    ohms, current = 0.1 + 2.7j, np.tile([0.1, 1], (200, 1, 1))
    change = np.concatenate([ohms * current, current], axis=2).view(np.float64)
    pairs = PairSet.of(change, 10 * change, spread=1, v1=6350)
    noise = 0.05**2 * np.eye(8)[None]
    assert of_supply(pairs, noise, np.array([5]), np.array([ohms]), 0.54j, np.array([0.005])) is None


def test_a_sound_bus_fails_no_check():
    socket = with_rectifier(customers=("load", "other"))
    socket.add_rectifier(2 + 6 * socket.switched(180, 45), "other")
    assert not any("has an impedance" in window.note for window in socket.results().windows)


def test_an_impedance_that_depends_on_whose_steps_measure_it_fails_a_check():
    """A source upstream follows one of the loads."""
    socket = with_rectifier(customers=("load", "other"))
    other = 6 * socket.switched(180, 45)
    socket.add_rectifier(2 + other, "other")
    socket.background += 0.3 * socket.z * np.outer(other, RECTIFIER)
    results = socket.results()
    error, stated, measured = socket.supply(results)
    assert "whose load steps" in failed_check(results)
    assert (stated > 0.15).all()
    assert (error < stated).all()
    assert not measured.any()


def test_an_impedance_that_creeps_fails_a_check():
    socket = with_rectifier(hours=2)
    socket.z *= 1 + 0.25 * socket.seconds[:, None] / 7200
    results = socket.results()
    error, stated, _ = socket.supply(results)
    assert "earlier and the later load steps" in failed_check(results)
    assert (error < stated).all()


def test_pairs_that_scatter_beyond_the_noise_fail_a_check():
    """The background takes a knock with every step, and is calm between them."""
    socket = with_rectifier()
    socket.background += socket.noise(0.4)[(socket.seconds // 90).astype(int)]
    results = socket.results()
    assert "by more than their noise" in failed_check(results)
    assert not socket.supply(results)[2].any()


def alternating(hours, every_s, with_sign=True, **options):
    """A second transformer comes and goes."""
    socket = with_rectifier(hours=hours, **options)
    out = socket.switched(every_s, -20) * (socket.seconds > 20)
    socket.z *= 1 + 0.8 * out[:, None]
    socket.emf -= with_sign * out
    return socket


def test_a_jump_of_the_voltages_widens_the_error_before_any_pair():
    socket = alternating(1, 1800)
    socket.drawn["load"][600:], socket.harmonics["load"][600:] = 4, 4 * RECTIFIER
    error, stated, _ = socket.supply(socket.results())
    assert (error > 0.4).all()
    assert (error < stated).all()


def test_a_tap_change_widens_nothing():
    socket = with_rectifier()
    socket.drawn["load"][600:], socket.harmonics["load"][600:] = 4, 4 * RECTIFIER
    socket.emf[700:] *= 1.0125
    socket.background[700:] *= 1.0125
    assert (socket.supply(socket.results())[1] < 0.04).all()


def test_a_neighbours_jumps_are_doubted_less_and_less():
    socket = with_rectifier(every_s=1200, hours=4)
    neighbour = socket.switched(300, 100)
    socket.emf -= neighbour
    socket.background += 0.3 * neighbour[:, None]
    results = socket.results()
    assert not results.alerts
    assert socket.supply(results, -2)[1].max() < 0.1


@pytest.mark.parametrize("kind", ["transformer", "bank"])
def test_a_jump_recalls_a_state_before_any_pair(kind):
    socket = alternating(1.5, 1800)
    socket.drawn["load"][1170:], socket.harmonics["load"][1170:] = 12, 12 * RECTIFIER
    if kind == "bank":  # it magnifies the background too
        socket.background *= socket.z / socket.z[0]
    error, stated, measured = socket.supply(socket.results())
    assert (error < stated).all()
    assert (stated < 0.04).all()
    assert measured.all()


@pytest.mark.parametrize("with_sign", [True, False])
def test_routine_alternation_keeps_its_pairs_and_raises_one_alert(with_sign):
    results = alternating(3.5, 1800, with_sign).results()
    assert [alert.state for alert in results.alerts if alert.kind == "impedance_change"] == [
        "raised",
        "cleared",
    ]
    assert [row.pairs for row in results.thevenin if row.party == "utility"][-1] > 70


def test_a_supply_that_switches_with_no_sign_is_doubted_while_no_pair_comes():
    socket = alternating(3, 1800, with_sign=False)
    socket.drawn["load"][2970:], socket.harmonics["load"][2970:] = 12, 12 * RECTIFIER
    error, stated, _ = socket.supply(socket.results())
    assert (error > 0.4).all()
    assert (error < stated).all()


def test_a_window_in_which_the_supply_switches_uses_both_states():
    socket = alternating(2, 1650)
    window = (socket.seconds > 4800) & (socket.seconds <= 5400)
    own = -(socket.z * socket.harmonics["load"])[window, 1]
    v = own + socket.background[window, 1]
    share_pct = 100 * np.vdot(v, own).real / np.vdot(v, v).real
    rows = socket.results().contributions
    row = [row for row in rows if (row.party, row.order, row.phase) == ("load", "5", "all")][8]
    assert row.share_pct == pytest.approx(share_pct, abs=2)
    assert row.share_low_pct < share_pct < row.share_high_pct


def test_a_supply_with_no_meter_follows_the_unmetered_loads_that_it_takes_in():
    socket = with_rectifier(hours=6, every_s=300)
    socket.z *= 1 - 0.06 * socket.seconds[:, None] / 21600
    error, stated, measured = socket.supply(socket.results())
    assert (error < np.minimum(stated, 0.025)).all()
    assert measured.all()


def test_scatter_along_an_axis_that_tells_nothing_fails_no_check():
    """As in a weak sequence, whose coarsely rounded values stand still between the steps."""
    changes = np.zeros((1, 3, 4, 40))
    changes[0, 1, 0] = changes[0, 2, 1] = changes[0, 0, 0] = 1
    changes[0, 0] += np.random.default_rng(1).normal(size=(4, 40)) * [[0.01], [0.01], [0.2], [0.2]]
    noise = 1e-4 * np.eye(12).reshape(1, 3, 4, 3, 4).swapaxes(2, 3) / 2
    none, ones = np.zeros((1, 40)), np.ones(40)
    sample = Sample(changes, noise, none, ones, ones[:, None], none + 0j, ones > 0, 0, is_quadratic=False)
    _, scores = reweighted_pass(sample, np.ones((1, 1), complex), np.zeros(1), debias=False)
    assert scores.scatter == pytest.approx(1, abs=0.4)


def test_the_neutral_network_is_no_surer_of_x1_than_the_other():
    """X3 is 3 X1 here, so it takes three times the error of X1."""
    follows = np.array([[0, 0], [0, 3], [1, 0], [0, 1]])
    none = np.zeros(1)
    line = Estimate(none, none, none, none, 0, z1_covariance=np.diag([0.01, 0.04]))
    widened = with_z1_error(0.01 * (follows @ follows.T)[None], line)
    assert widened[0].diagonal() == pytest.approx([0, 0.36, 0.01, 0.04])


@pytest.mark.parametrize("z1", [CABLE, TRANSFORMER])
def test_the_neutral_network_is_expected_to_have_the_angle_of_the_other(z1):
    none = np.zeros(1)
    prior = supply_prior(np.array([1, 3]), 1, 0.6, 1, neutral=True)
    prior = like_the_line(prior, Estimate(none, none, none, none, 0, z1))
    assert abs(np.angle(prior.weight @ prior.mean[:, 0, 0] / z1)) < 0.5

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scenarios import SCENARIOS
from harmd.core.frames import Frames
from harmd.core.spectrum import Spectrum
from harmd.engine.alerts.wiring_means import diagnose
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import Feeder
from tests.engine.running import SITE, attribute, marks, run, without_angles

UNMETERED = replace(SCENARIOS["unmetered-feeder"].substation, orders=SITE.orders)
FAULTS = {
    "all CTs reversed": ({"reversed_cts": (0, 1, 2)}, "reversed CT"),
    "one CT reversed": ({"reversed_cts": (1,)}, "reversed CT on L2"),
    "two CTs reversed": ({"reversed_cts": (0, 2)}, "reversed CT on L1 and L3"),
    "currents swapped": ({"current_phases": (0, 2, 1)}, "currents of L2 and L3"),
    "currents rotated": ({"current_phases": (1, 2, 0)}, "swapped phases"),
    "voltages swapped": ({"voltage_phases": (0, 2, 1)}, "swapped phases"),
    "CT ratio": ({"ct_factor": 2}, "wrong CT ratio"),
    "VT ratio": ({"vt_factor": 0.01}, "wrong VT ratio"),
}


def miswired(site, name, **fault):
    def changed(party):
        return replace(party, meter=replace(party.meter, **fault)) if party.name == name else party

    return replace(site, supply=changed(site.supply), customers=tuple(map(changed, site.customers)))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_current_keeps_the_voltages_and_no_current(fault):
    results = run(Simulation(miswired(SITE, "stadium", **FAULTS[fault][0])), 1800)
    raised = next(alert for alert in results.alerts if alert.kind == "wiring")
    later = [Spectrum.unpack(row.spectrum) for row in results.surveys if row.time >= raised.time]
    assert bool(later) == (fault not in ("VT ratio", "voltages swapped"))
    for spectrum in later:
        assert spectrum.v_rms[:, 0] == pytest.approx(Simulation(SITE).bus.phase_voltage_v, rel=0.05)
        assert np.isnan([spectrum.i_rms, spectrum.power.real]).all()


def assert_raised(results, party, words):
    alerts = [alert for alert in results.alerts if alert.kind == "wiring"]
    assert [(alert.party, alert.state) for alert in alerts] == [(party, "raised")]
    assert words in alerts[0].message
    later = [row for row in results.contributions if row.time >= alerts[0].time]
    assert {(row.status, row.share_pct) for row in later} == {("unknown", None)}
    assert words in results.windows[-1].note


@pytest.mark.slow
@pytest.mark.parametrize("party", ["utility", "factory"])
@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("site", [SITE, UNMETERED], ids=["all metered", "some not"])
def test_a_fault_is_named_and_stops_the_shares(site, name, party):
    fault, words = FAULTS[name]
    assert_raised(
        run(Simulation(miswired(site, party, **fault)), 3600 if name == "CT ratio" else 1200), party, words
    )


@pytest.mark.parametrize("name", FAULTS)
def test_a_few_readings_show_the_fault(name):
    fault, words = FAULTS[name]
    simulation = Simulation(miswired(SITE, "stadium", **fault))
    (found,) = diagnose(simulation.bus, simulation.frames(9))
    assert found.party == "stadium"
    assert words in found.message


def test_a_reversed_ct_shows_without_angles():
    site = without_angles(miswired(SITE, "stadium", reversed_cts=(0, 1, 2)))
    assert_raised(run(Simulation(site), 600), "stadium", "reversed CT")


def test_a_lone_meter_that_is_reversed_shows_by_the_voltage():
    site = replace(SITE, customers=tuple(replace(c, meter=None) for c in SITE.customers))
    assert_raised(
        run(Simulation(miswired(site, "utility", reversed_cts=(0, 1, 2))), 7200), "utility", "reversed CT"
    )


def test_a_meter_on_another_bus():
    simulation = Simulation(SITE)
    incomer, stadium, _ = simulation.frames(1200)
    elsewhere = Simulation(replace(SITE, customers=SITE.customers[1:]), seed=5).frames(1200)[1]
    assert_raised(attribute(simulation.bus, [incomer, stadium, elsewhere]), "factory", "not on the same bus")


@pytest.mark.slow
def test_a_mended_fault_clears_and_leaves_no_trace():
    good, bad = Simulation(SITE), Simulation(miswired(SITE, "factory", reversed_cts=(0, 1, 2)))
    halves = zip(bad.frames(900), good.frames(5400, after_s=900), strict=True)
    results = attribute(good.bus, [Frames.join(both) for both in halves])
    assert [alert.state for alert in results.alerts if alert.kind == "wiring"] == ["raised", "cleared"]
    error, covered = marks(good, results, after_s=3600)
    assert error < 1
    assert covered > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exporting-feeder", "unmetered-feeder", "poor-meters", "switched-bank"])
def test_sound_metering_raises_nothing(name):
    simulation = Simulation(replace(SCENARIOS[name].substation, orders=SITE.orders))
    assert not [alert for alert in run(simulation, 3600).alerts if alert.kind == "wiring"]
    assert not diagnose(simulation.bus, simulation.frames(9))


def test_an_unmetered_twin_of_a_feeder_is_not_a_wrong_ratio():
    twin = Feeder("twin", None, SITE.customers[1].loads)
    results = run(Simulation(replace(SITE, customers=(*SITE.customers, twin))), 1800)
    assert not [alert for alert in results.alerts if alert.kind == "wiring"]


def test_no_share_is_confident_until_an_export_is_told_from_a_reversed_ct():
    site = replace(SITE, customers=tuple(replace(c, meter=None) for c in SITE.customers))
    results = run(Simulation(miswired(site, "utility", reversed_cts=(0, 1, 2))), 7200)
    assert "may be a reversed CT" in results.windows[0].note
    assert {row.status for row in results.contributions} == {"assumed", "unknown"}


def test_a_true_export_beside_unmetered_load_is_soon_believed():
    exporting = SCENARIOS["exporting-feeder"].substation
    site = replace(UNMETERED, customers=(*UNMETERED.customers, exporting.customers[-1]))
    results = run(Simulation(site), 3600)
    assert not [alert for alert in results.alerts if alert.kind == "wiring"]
    assert not results.windows[2].note


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_clocks_that_are_seconds_apart_are_no_wrong_ratio(seed):
    poor = SCENARIOS["poor-meters"]
    frames = Simulation(poor.substation, seed).frames(9000)
    assert attribute(poor.bus, frames, accuracy=poor.substation.accuracy).alerts == []


@pytest.mark.slow
@pytest.mark.parametrize("minute", [0, 3, 6])
def test_a_fault_that_upsets_no_balance_withholds_the_window_in_which_it_begins(minute):
    """Two phases exchanged in both voltage and current leave every power as it was."""
    swapped = miswired(SITE, "factory", voltage_phases=(0, 2, 1), current_phases=(0, 2, 1))
    good, bad, start_s = Simulation(SITE), Simulation(swapped), 3600 + 60 * minute
    halves = zip(good.frames(start_s), bad.frames(4200, after_s=start_s), strict=True)
    assert_raised(attribute(good.bus, [Frames.join(both) for both in halves]), "factory", "swapped phases")

"""What a week's spectra come to."""

import numpy as np
import pytest

from harmd.core.spectrum import FRACTIONS
from harmd.quality.limits.breaches import standard_title, worst
from harmd.quality.limits.percentiles import pooled_p99
from tests.quality.limits.stored import VOLTS, WEEK, bus, fifth, judged, spectrum, supply

LOW, HIGH = spectrum(1), spectrum(4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectra", "verdict", "value"),
    [
        ([spectrum(3)] * WEEK, "pass", 3),
        ([spectrum(3.001)] * WEEK, "fail", 3.001),
        ([HIGH] * 50 + [LOW] * 958, "pass", 1),
        ([HIGH] * 51 + [LOW] * 957, "fail", 4),
        ([HIGH] * 50, "insufficient", 4),
        ([HIGH] * 51, "fail", 4),
        ([LOW] * 958 + [None] * 50, "pass", 1),
        ([LOW] * 957 + [None] * 51, "insufficient", 1),
        ([LOW] * 957 + [spectrum(9, seconds=299)] * 51, "insufficient", 1),
        ([LOW] * 957 + [spectrum(90, volts=3)] * 51, "insufficient", 1),
        ([LOW] * 1007 + [b"damaged"], "pass", 1),
    ],
    ids=range(11),
)
def test_the_weekly_percentile(spectra, verdict, value):
    row = fifth(bus(), spectra)
    assert (row.verdict, row.value, row.limit) == (verdict, pytest.approx(value), 3)
    assert row.statistic == ("weekly_p95" if len(spectra) == WEEK else "part_week_p95")


@pytest.mark.parametrize(
    ("odd_one", "windows", "verdict"),
    [(4.5, 144, "pass"), (4.6, 1, "pass"), (4.6, 2, "fail"), ([1] * 6 + [90], 144, "insufficient")],
)
def test_the_daily_percentile(odd_one, windows, verdict):
    """In the last case one value in each window may be all that is high, or six."""
    spectra = [spectrum(short_pct=odd_one)] * windows + [spectrum(short_pct=1)] * (WEEK - windows)
    row = fifth(bus(), spectra, statistic="daily_p99")
    assert (row.verdict, row.limit, row.table_status) == (verdict, 4.5, "unchecked")


def test_the_pooled_percentile_is_near_the_exact_one():
    random = np.random.default_rng(1)
    values = random.lognormal(0, 0.2, (144, 1, 50)) * random.normal(1, 0.05, (144, 200, 50))
    quantiles = np.quantile(values, FRACTIONS, axis=1, method="nearest").swapaxes(0, 1)
    assert pooled_p99(quantiles) == pytest.approx(np.quantile(values, 0.99, axis=(0, 1)), rel=0.01)


@pytest.mark.parametrize(("ratio", "verdict", "limit"), [(19.99, "fail", 4), (20, "pass", 7)])
def test_the_fault_level_chooses_the_row(ratio, verdict, limit):
    site = bus({"demand_a": 200}, fault_level_mva=ratio * 200 * 3 * VOLTS / 1e6)
    row = fifth(site, [spectrum(i_a=10)] * WEEK, quantity="current")
    assert (row.verdict, row.value, row.limit) == (verdict, pytest.approx(5), limit)
    assert "from demand_a" in row.note
    assert "from fault_level_mva" in row.note


@pytest.mark.parametrize(
    ("ratio", "i_a", "verdict"),
    [(30, 5, "pass"), (21, 5, "insufficient"), (19, 5, "insufficient"), (15, 5, "fail"), (21, 3, "pass")],
)
def test_a_measured_supply_must_leave_no_doubt(ratio, i_a, verdict):
    rows = supply(5 * VOLTS / 100 / ratio)
    row = fifth(bus({"demand_a": 100}), [spectrum(i_a=i_a)] * WEEK, rows, "current")
    assert row.verdict == verdict
    assert f"impedance at order 5; Isc/IL {ratio}.0" in row.note


@pytest.mark.parametrize(("i_a", "verdict"), [(4, "pass"), (15, "insufficient"), (15.1, "fail")])
def test_an_assumed_supply_could_be_in_any_row(i_a, verdict):
    row = fifth(bus(), [spectrum(i_a=i_a)] * WEEK, supply(3, status="assumed"), "current")
    assert row.verdict == verdict
    assert row.note.startswith("IL 100 A from the period's highest half hour; Isc is unknown")


def test_a_demand_from_a_few_hours_fails_nobody():
    verdicts = [
        fifth(bus(c), [spectrum(i_a=50)] * 60, (), "current").verdict for c in ({}, {"demand_a": 100})
    ]
    assert verdicts == ["insufficient", "fail"]


@pytest.mark.parametrize(
    ("i_a", "power", "error_ohm", "value", "verdict"),
    [
        (20, -4000j, 0, 1, "pass"),
        (40, -8000j, 0, 2, "fail"),
        (40, -8000j, 1, 2, "insufficient"),
        (40, 8000j, 0, 0, "pass"),  # it draws the current, and lowers the voltage
        (40, np.nan, 0, 2, "insufficient"),
    ],
)
def test_emission_against_the_allocation(i_a, power, error_ohm, value, verdict):
    site = bus({"agreed_power_mva": 5}, supply_capacity_mva=20)
    row = fifth(site, [spectrum(3.2, i_a, power)] * WEEK, supply(VOLTS / 2000, error_ohm), "emission")
    assert (row.value, row.verdict, row.table_status) == (pytest.approx(value), verdict, "unchecked")
    assert row.limit == pytest.approx(1.473, abs=1e-3)


def test_without_an_agreed_power_there_is_a_level_and_no_limit():
    site = bus(standards=["iec61000-3-6"])
    row = fifth(site, [spectrum(3.2, 20, -4000j)] * WEEK, supply(VOLTS / 2000), "emission")
    assert (row.value, row.limit, row.verdict) == (pytest.approx(1), None, "insufficient")


def test_nrs_is_in_percent_of_the_declared_voltage():
    row = fifth(bus(standards=["nrs048-2"]), [spectrum(5.9, volts=1.05 * VOLTS)] * WEEK)
    assert (row.value, row.verdict, row.table_status) == (pytest.approx(6.195), "fail", "unchecked")


def test_no_data_is_said_for_every_statistic():
    rows = judged(bus(), [None] * WEEK)
    assert [(row.verdict, row.value, bool(row.note)) for row in rows] == [("insufficient", None, True)] * 6


@pytest.mark.parametrize(
    ("kv", "v_pct", "verdict", "in_doubt"),
    [
        (0.4, 0.4, "pass", False),
        (0.4, 0.8, "fail", True),
        (0.4, 1.1, "fail", False),
        (11, 0.8, "fail", False),
    ],
)
def test_a_failure_that_a_later_edition_may_allow_says_so(kv, v_pct, verdict, in_doubt):
    spectra = [spectrum(v_pct, volts=kv * 1e3 / 3**0.5, order=15)] * WEEK
    row = worst(r for r in judged(bus(nominal_kv=kv, standards=["en50160"]), spectra) if r.order != "thd")
    assert (row.order, row.verdict, "since 2019" in row.note) == ("15", verdict, in_doubt)
    assert standard_title(row) == "EN 50160:2010"


@pytest.mark.parametrize(
    ("pu", "v_pct", "verdict", "in_doubt"),
    [
        (0.95, 3.1, "fail", True),
        (0.95, 3.2, "fail", False),
        (1.05, 2.9, "pass", True),
        (1.05, 2.8, "pass", False),
    ],
)
def test_a_verdict_that_the_rated_voltage_would_turn_says_so(pu, v_pct, verdict, in_doubt):
    row = fifth(bus(), [spectrum(v_pct, volts=pu * VOLTS)] * WEEK)
    assert (row.verdict, "rated voltage" in row.note) == (verdict, in_doubt)
    assert standard_title(row) == "IEEE 519-2022"


def test_a_sure_failure_is_worse_than_a_larger_one_in_doubt():
    site = bus(nominal_kv=0.4, standards=["en50160"])
    rows = [judged(site, [spectrum(pct, volts=231, order=h)] * WEEK) for h, pct in ((15, 0.9), (5, 6.1))]
    assert worst(rows[0] + rows[1]).order == "5"

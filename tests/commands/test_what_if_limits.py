"""A prediction is held against the same limits, in the same percent, as a measured week."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from harmd.advice.prediction import predict
from harmd.commands.stored_period import PeriodRequest
from harmd.commands.what_if import answer, measure
from harmd.config.standards import load_standard
from harmd.quality.limits.standard import Standard, voltage_limits
from harmd.report.what_if.tables import LIMIT, answer_rows
from tests.advice.studies import FROM, equivalents, record


def contract(percent_of="fundamental", **rules):
    return Standard(name="c", percent_of=percent_of, voltage={"band": [{"orders": {"5": 3.0}}], **rules})


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    (folder / "contract.toml").write_text('name = "own"\n[[voltage.band]]\norders = { "5" = 0.25 }\n')
    record(folder, rename=lambda text: re.sub("(?m)^standards = .*", 'standards = ["contract.toml"]', text))
    (folder / "contract.toml").unlink()
    return folder


def judged(measured, standard):
    found = answer_rows(measured, predict(measured, []), voltage_limits(measured.bus, [standard]))
    return {row.order: row for row in found if row.quantity == LIMIT}


def test_a_users_own_limits_come_from_the_store(store, tmp_path):
    answer(measure(PeriodRequest(store=store, start=FROM)), [], tmp_path / "a.html", None)
    with (tmp_path / "a.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["quantity"] == LIMIT)
    assert (row["standard"], row["limit_pct"], row["before_verdict"]) == ("own", "0.25", "fail")


def test_a_limit_on_the_nominal_voltage_is_judged_against_it(store):
    measured = equivalents(store)
    high = np.full(3, 1.08 * measured.bus.phase_voltage_v)
    measured = replace(measured, windows=tuple(replace(one, fundamental_v=high) for one in measured.windows))
    plain, nominal = (judged(measured, contract(of))["5"] for of in ("fundamental", "nominal"))
    assert nominal.before.value == pytest.approx(1.08 * plain.before.value)
    assert nominal.after.value == pytest.approx(1.08 * plain.after.value, rel=1e-3)


def test_the_limit_is_that_of_the_95th_percentile(store):
    measured = equivalents(store)
    assert judged(measured, contract(statistics={"weekly_p95": 0.5}))["5"].limit_pct == 1.5
    assert not judged(measured, contract(statistics={"weekly_p99": 1.0}))
    assert judged(measured, contract(unchecked_statistics=["weekly_p95"]))["5"].unchecked
    assert voltage_limits(measured.bus, [load_standard("iec61000-3-6")])[0].unchecked == {"8"}


def test_an_order_with_no_measured_voltage_does_not_pass(store):
    def without_the_fifth(window):
        spectra = [replace(s, v_rms=np.where(s.orders == 5, np.nan, s.v_rms)) for s in window.spectra]
        return replace(window, spectra=tuple(spectra), voltage_v=window.voltage_v * (window.orders != 5))

    measured = equivalents(store)
    assert not judged(replace(measured, windows=tuple(map(without_the_fifth, measured.windows))), contract())

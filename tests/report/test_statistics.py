from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd.core.results import Results
from harmd.report.archive import Archive
from harmd.report.audience import OPERATOR, Audience
from harmd.report.axes import time_ticks
from harmd.report.period import MOST_STEPS, Period
from harmd.report.statistics import MeanAndP95, period_statistics
from tests.web.rows import NOON, bus, closed, row

COPY = Audience.of_customer("a", [bus(customers=("a", "b", "c"))])


def tally(store, *windows, audience=OPERATOR):
    results = Results()
    for n, rows in enumerate(windows, 1):
        results.extend(closed([each._replace(time=NOON + 600 * n) for each in rows]))
    store.write(results)
    with Archive(store.path) as archive:
        return period_statistics(archive, "pcc", Period(NOON, NOON + 600 * len(windows)), audience).orders[
            "5"
        ]


def test_windows_count_by_level_squared_and_coverage(store):
    order = tally(
        store, [row("a", 10, 2, level=1, status="assumed")], [row("a", 90, 2, level=2, coverage_pct=75)]
    )
    assert order.parties["a"].means() == pytest.approx([70, 68, 72])
    assert order.parties["a"].share.mean == 50
    assert (order.level_pct, order.status("a")) == (
        pytest.approx((4 / 1.75) ** 0.5),
        "75 % measured, 25 % assumed",
    )


def test_a_missing_share_is_not_a_share_of_zero(store):
    order = tally(store, [row("a", 40), row("b", 60)], [row("a", None), row("b", 60)], [row("b", 60)])
    assert (order.parties["a"].means()[0], order.status("a")) == (
        pytest.approx(40),
        "33 % measured, 67 % unknown",
    )


@given(st.lists(st.lists(st.floats(-500, 500), min_size=1, max_size=90), min_size=1, max_size=6))
def test_the_percentile_is_exact(batches):
    values = np.concatenate(batches)
    spread = MeanAndP95(len(values))
    for batch in batches:
        spread.add(np.array([*batch, np.nan]))
    assert spread.p95 == np.percentile(values, 95, method="inverted_cdf")


@pytest.mark.parametrize(("margin", "expected"), [(10, [30, 23, 37]), (1, [30, 27, 33])])
def test_merged_shares_add_and_take_the_narrower_sum_of_margins(store, margin, expected):
    shown = [row("utility", 30, margin), row("a", 38, margin), row("unmetered", 2, margin)]
    order = tally(store, [*shown, row("b", 50, 3), row("c", -20, 4, status="assumed")], audience=COPY)
    merged = order.parties["other customers"]
    assert set(order.parties) == {"utility", "a", "unmetered", "other customers"}
    assert merged.means() == pytest.approx(expected)
    assert (merged.voltage_v.mean, merged.current_a.p95, order.status("other customers")) == (
        None,
        None,
        "assumed",
    )


def test_the_merged_percentile_is_of_the_sums_and_one_unknown_member_leaves_a_window_out(store):
    windows = [[row("a", 40), row("b", b), row("c", c)] for b, c in ((60, 0), (0, 60), (5, None))]
    merged = tally(store, *windows, audience=COPY).parties["other customers"]
    assert (merged.share.p95, merged.share.mean, merged.share.count) == (60, 60, 2)


def test_a_customer_may_bear_the_merged_partys_name(store):
    copy = Audience.of_customer("other customers", [bus(customers=("other customers", "b"))])
    order = tally(store, [row("other customers", 70), row("b", 30)], audience=copy)
    assert {name: own.share.mean for name, own in order.parties.items()} == {
        "other customers": 70,
        "other customers (merged)": 30,
    }


@given(st.integers(1, 3_000_000), st.sampled_from(["UTC", "Europe/Berlin", "Asia/Kathmandu"]))
def test_any_period_has_few_steps_and_ticks(windows, zone):
    period = Period(NOON, NOON + 600 * windows)
    places = [tick.at for tick in time_ticks(period, ZoneInfo(zone))]
    assert period.steps <= MOST_STEPS
    assert 1 <= len(places) <= 9 and places == sorted(places) and 0 <= places[0] <= places[-1] <= 100

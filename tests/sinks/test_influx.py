import math

import numpy as np

from harmd.sinks.influx import line
from harmd.store.schema import ALERT, CONTRIBUTION, PAIR
from tests.rows import contribution, one_of_each


def test_floats_stay_floats_and_missing_numbers_are_left_out():
    row = contribution(
        share_pct=np.float64(1.5), share_low_pct=math.nan, share_high_pct=math.inf, voltage_v=90
    )
    assert line(CONTRIBUTION, row) == (
        "contribution,bus=pcc,order=5,party=stadium,phase=all "
        'share_pct=1.5,voltage_v=90.0,status="measured",level_pct=2.4,coverage_pct=100.0,basis="angles" '
        "1772431800000000000"
    )


def test_a_pair_is_tagged_with_the_party_it_measures():
    (pair,) = one_of_each().pairs
    assert line(PAIR, pair).startswith(
        'pair,bus=pcc,party=stadium moved="works",used_for="stadium",accepted=true'
    )
    assert line(PAIR, pair._replace(used_for="")).startswith("pair,bus=pcc moved=")
    assert line(PAIR, pair).endswith(" 1772431799800000000")


def test_a_line_break_cannot_start_another_point():
    (alert,) = one_of_each(party="a\nbogus x=1\r").alerts
    assert len(line(ALERT, alert).splitlines()) == 1


def test_an_alert_always_has_a_subject():
    (alert,) = one_of_each().alerts
    assert 'subject="stadium,order 5"' in line(ALERT, alert._replace(party="stadium", order="5"))
    assert 'subject="pcc"' in line(ALERT, alert._replace(party="", order=""))

from zoneinfo import ZoneInfo

import pytest

from harmd.core.errors import InputError
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.web.choice import changed_address, read_choice
from tests.web.rows import AWKWARD, NOON, closed, shares

HOUR = 3600


@pytest.fixture
def choose(store):
    for time in (NOON - 48 * HOUR, NOON):
        store.write(closed(shares(time=time)))
    with Archive(store.path) as archive:
        yield lambda query: read_choice(archive, "pcc", query, ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize(
    ("query", "start_h", "end_h"),
    [
        ({}, -24, 0),
        ({"hours": "6", "from": "", "to": ""}, -6, 0),
        ({"hours": "6", "from": "2026-03-02T10:00"}, -3, 0),
        ({"from": "2026-03-02T10:00Z", "to": "2026-03-02T12:05"}, -2, -1),
        ({"from": "2026-03-01", "to": "2026-03-01"}, -37, -13),
    ],
)
def test_the_period_is_whole_windows_in_the_sites_zone(choose, query, start_h, end_h):
    assert choose(query).period == Period(NOON + start_h * HOUR, NOON + end_h * HOUR)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"from": "soon"}, '^from is "soon"'),
        ({"from": "2026-03-02", "to": "2026-03-01"}, "Give a later to"),
        ({"from": "2027-01-01"}, "Give an earlier time"),
        ({"to": "2020-01-01"}, "Give a later time"),
        ({"from": "2025-10-26T02:30"}, "occurs twice"),
        ({"phase": "L4"}, "one of: all, L1, L2, L3"),
    ],
)
def test_a_bad_choice_is_explained(choose, query, message):
    with pytest.raises(InputError, match=message):
        choose(query)


def test_an_address_keeps_the_keys_that_are_not_changed():
    address = changed_address({"bus": AWKWARD, "hours": "6"}, {"hours": None, "to": "2026-03-02T10:00+01:00"})
    assert address == "?bus=%3Cb%3EA%26B+%22x%22%2C+%3D1%2B1%3C%2Fb%3E&to=2026-03-02T10:00%2B01:00"

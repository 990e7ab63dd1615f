"""Weeks of one party's emission, given straight to its watch as ten-minute values."""

from functools import partial

import numpy as np
import pytest

from harmd.clock import utc_offset_s
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.results import WINDOW_S
from harmd.core.roster import Roster
from harmd.core.site import Thresholds
from harmd.engine.alerts.ledger import Ledger
from harmd.engine.alerts.routine import KEPT_DAYS
from harmd.engine.alerts.shifts import DAY_S, ClosedWindow, Criteria, OrderLimit, ShiftWatch
from harmd.engine.checkpoint import pack, unpack
from harmd.engine.shares.emission import Emission
from tests.engine.running import SITE

pytestmark = pytest.mark.slow

MONDAY = 1_773_619_200.0  # 2026-03-16. Thirteen days later Europe's clocks go forward
ROSTER, PARTY = Roster(SITE.bus, {}), 2
EFFECT_PCT = 0.05  # of the nominal voltage, for each ampere


class Weeks:
    """`amperes(day, hour)` goes by the `zone`, from day 0 at MONDAY. NaN is a breaker that is open."""

    def __init__(self, amperes, zone="UTC", noise=0.03):
        self.amperes, self.zone, self.told_zone, self.noise = amperes, zone, zone, noise
        self.watch, self.ledger, self.rng = ShiftWatch(), Ledger(), np.random.default_rng(1)

    def raised(self, until, start=0.0):
        """But for the first day's, when any daily load is new. Times are local days."""
        limits = {"5": OrderLimit(3, False, "IEEE 519-2022")}
        criteria = Criteria(Thresholds(), partial(utc_offset_s, self.told_zone), limits)
        for end in MONDAY + WINDOW_S * np.arange(round(start * 144) + 1, round(until * 144) + 1):
            day, second = divmod(self._local(end - WINDOW_S / 2), DAY_S)
            own = self.amperes(int(day), second / 3600) * self.rng.normal(1, self.noise)
            level = np.full((1, len(ROSTER), 1), own)
            effect, out = np.full((len(ROSTER), 1), EFFECT_PCT), (PARTY,) * int(np.isnan(own))
            emission = Emission(np.array([end]), WINDOW_S, np.array([5]), level, level / 50, effect, out)
            bus_pct = np.full(HIGHEST_ORDER + 1, 0.5 + np.nan_to_num(own) * EFFECT_PCT)
            share_pct = np.tile(100 * own * EFFECT_PCT / bus_pct, (len(ROSTER), 1))
            window = ClosedWindow(float(end), ROSTER, criteria, share_pct, bus_pct)
            self.watch.review(emission, PARTY, window, self.ledger)
        news = [
            a
            for a in self.ledger.take_news()
            if a.state == "raised" and a.time > MONDAY + (start + 1) * DAY_S
        ]
        return [alert._replace(time=self._local(alert.time) / DAY_S) for alert in news]

    def _local(self, time):
        return time + utc_offset_s(self.zone, time) - MONDAY


def works(day, hour, days=range(5), idle=5.0):
    return 25.0 if day % 7 in days and 7 <= hour < 18 else idle


def also(day_run, hours, usual=works):
    return lambda day, hour: 25.0 if day == day_run and hours[0] <= hour < hours[1] else usual(day, hour)


SUN = np.random.default_rng(2).choice([0.2, 0.5, 1.0], 30)
ROUTINES = {
    "five days": works,
    "six days": partial(works, days=range(6)),
    "Sunday to Thursday": partial(works, days=(6, 0, 1, 2, 3)),
    "weekends only": partial(works, days=(5, 6)),
    "three shifts until Friday noon": lambda day, hour: 25.0 if 6 <= day % 7 * 24 + hour < 108 else 5.0,
    "holidays": lambda day, hour: 5.0 if day in (9, 11, 14) else works(day, hour),
    "an hour early": also(10, (6, 7)),
    "weather": lambda day, hour: 2 + 25 * SUN[day] * max(np.sin((hour - 6) / 12 * np.pi), 0),
}


@pytest.mark.parametrize("start", [0.25, 4.75, 5.5])
@pytest.mark.parametrize("name", ROUTINES)
def test_routine_raises_nothing_whatever_day_comes_first(name, start):
    assert Weeks(ROUTINES[name]).raised(start + 12, start) == []


@pytest.mark.parametrize(
    ("day", "hours", "usual"),
    [
        (3, (21, 24), works),
        (9, (0, 5), works),
        (12, (7, 18), works),
        (13, (7, 18), ROUTINES["six days"]),
        (9, (21, 24), partial(works, idle=np.nan)),
    ],
)
def test_a_day_load_at_another_time_is_told_once(day, hours, usual):
    (alert,) = Weeks(also(day, hours, usual), "Asia/Kathmandu").raised(day + 3)
    assert 0 < (alert.time - day) * 24 - hours[0] < 2.1
    assert (alert.before, alert.after) == pytest.approx((np.nan_to_num(usual(day, hours[0])), 25), rel=0.1)


def test_an_alert_gives_the_levels_the_share_the_limit_and_the_page():
    (alert,) = Weeks(also(3, (21, 24)), noise=0).raised(4)
    assert alert.message == (
        "factory: its emission at order 5 rose from 5 to 25 A (at this hour of such a day, usually 5 to 5). "
        "The bus voltage at that order went from 0.75 to 1.75 % of the fundamental; IEEE 519-2022 limits its "
        "weekly 95th percentile to 3 %. This party's share went from 33 to 71 % of that voltage. "
        'See "Over time" on the page, at /?bus=pcc&order=5&hours=24'
    )


@pytest.mark.parametrize(
    ("a_day", "start", "within"), [(1.15, 8, 4), (1.15, 11, 4), (1.03, 7, 16), (0.85, 8, 6)]
)
def test_a_slow_growth_or_decline_is_told(a_day, start, within):
    weeks = Weeks(lambda day, hour: works(day, hour, idle=12) * a_day ** max(day + hour / 24 - start, 0))
    first, *more = weeks.raised(start + within)
    assert first.time > start
    assert (first.after > first.before) == (a_day > 1)
    assert all(alert.time >= first.time + 1 for alert in more)


def test_a_load_that_never_stopped_before_is_told_when_it_does():
    (alert,) = Weeks(lambda day, hour: 25.0 if day < 9 else 5.0).raised(15)
    assert alert.time == pytest.approx(9, abs=0.02)
    assert " fell " in alert.message


def test_a_new_load_is_one_alert_though_it_starts_at_night_and_peaks_by_day():
    (alert,) = Weeks(lambda day, hour: works(day, hour) + 28 * (day >= 9)).raised(18)
    assert 9 < alert.time < 9.1


def test_the_routine_follows_daylight_saving():
    early = also(15, (5, 7))  # by UTC this is only one hour earlier than last week
    assert Weeks(works, "Europe/Berlin").raised(17) == []
    (alert,) = Weeks(early, "Europe/Berlin").raised(16)
    assert alert.time == pytest.approx(15.25)


def test_a_zone_that_is_mended_later_moves_the_routine_with_it():
    weeks = Weeks(works, "America/Phoenix")
    weeks.told_zone = "UTC"
    weeks.raised(8.5)
    weeks.told_zone = weeks.zone
    assert weeks.raised(11, 8.5) == []
    assert weeks.watch.changed_at < MONDAY + 8 * DAY_S


def test_the_routine_is_bounded_and_outlasts_a_restart():
    weeks, sizes = Weeks(also(KEPT_DAYS + 9, (21, 24))), []
    for span in [(KEPT_DAYS + 1,), (KEPT_DAYS + 8, KEPT_DAYS + 1)]:
        assert weeks.raised(*span) == []
        sizes.append(len(pack(weeks.watch)))
        weeks.watch = unpack(pack(weeks.watch), ShiftWatch)
    assert sizes[0] == sizes[1]
    assert len(weeks.raised(KEPT_DAYS + 11, KEPT_DAYS + 8)) == 1

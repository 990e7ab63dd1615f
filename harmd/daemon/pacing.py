"""When a bus waits for a meter, and when it gives up on them all. `now` is monotonic, in seconds."""

import math
from collections.abc import Iterable
from statistics import median_low

from harmd.engine.inbox import HORIZON_S
from harmd.engine.windows import WINDOW_S

CATCH_UP_S = 10.0  # how long a meter that is far behind the others is given to catch up


class Pace:
    """Follows how far each of a bus's meters has got, in the readings' time."""

    def __init__(
        self, meters: Iterable[str], lateness_s: float, reading_time: float | None, now: float
    ) -> None:
        self._reached = dict.fromkeys(meters, -math.inf if reading_time is None else reading_time)
        self._lateness_s = lateness_s
        self._heard_at = dict.fromkeys(self._reached, now)
        self._apart_since: float | None = None
        self._expired = False

    @property
    def reading_time(self) -> float | None:
        """How far the bus has got. A meter far ahead of the other live ones has a wrong clock."""
        times = [self._reached[meter] for meter in self.live_meters]
        if not times:
            return None
        believable = median_low(times) + HORIZON_S
        return max(time for time in times if time <= believable)

    @property
    def live_meters(self) -> list[str]:
        """Those that were still sending when the bus was last heard."""
        lately = max(self._heard_at.values()) - self._lateness_s
        return [m for m, t in self._reached.items() if math.isfinite(t) and self._heard_at[m] >= lately]

    def quiet_s(self, now: float) -> float:
        """For how long no meter has been heard."""
        return now - max(self._heard_at.values())

    def expected(self, meter: str, reading_time: float, now: float) -> float:
        """About the latest stamp that a meter should give next, on a bus that has reached `reading_time`."""
        return max(self._reached[meter], reading_time + self.quiet_s(now))

    def heard(self, meter: str, reading_time: float, now: float) -> None:
        self._reached[meter] = reading_time  # not the greatest so far, or one wrong stamp would stay for good
        self._heard_at[meter] = now
        self._expired = False

    def should_wait(self, now: float) -> bool:
        """Whether to hold the engine back for a meter that lags by more than the lateness.

        When a backlog arrives in fast time, a moment's delay is minutes of the readings' time, and the
        engine would give up on a meter whose readings are about to come.
        """
        times = self._reached.values()
        if not max(times) - min(times) > self._lateness_s:
            self._apart_since = None
            return False
        if self._apart_since is None:
            self._apart_since = now
        return now - self._apart_since < CATCH_UP_S

    def expiry(self, now: float) -> float | None:
        """The end of the open window, once, when a silent bus is the lateness past it.

        Later windows stay open, so that a gateway which was cut off can still hand over its backlog.
        """
        overdue_s = self.quiet_s(now) - self._lateness_s
        if self._expired or overdue_s < 0 or (newest := self.reading_time) is None:
            return None
        end = math.ceil(newest / WINDOW_S) * WINDOW_S
        if newest + overdue_s < end:
            return None
        self._expired = True
        return float(end)

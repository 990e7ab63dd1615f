"""Keeps watch on the metering, and raises a `wiring` alert for a fault that persists."""

from dataclasses import dataclass, field

from harmd.engine.polarity import Polarity
from harmd.engine.results import Alert
from harmd.engine.roster import Roster
from harmd.engine.wiring import Picture, find_faults

KIND = "wiring"
PERSISTENCE = 3  # minutes with readings in a row, both to raise and to clear


@dataclass
class Watch:
    polarity: Polarity
    minutes: int = 0
    was_evident: bool = False  # the last minute's means alone showed a fault
    streaks: dict[str, int] = field(default_factory=dict)  # by party: minutes at odds with its alert's state
    raised: dict[str, str] = field(default_factory=dict)  # messages by party

    def review(self, picture: Picture, simultaneous: bool, roster: Roster, time: float) -> list[Alert]:
        """Judge one minute. A fault that is there from the start is raised at once."""
        faults = find_faults(picture, roster, simultaneous)
        # Unmetered load of the same kind as a feeder's looks like a wrong ratio, until the load changes.
        faults = {k: f for k, f in faults.items() if f.ratio is None or self.polarity.supports(k, roster)}
        evident = any(found.ratio is None for found in faults.values())
        if self.was_evident and not evident:  # mended, so the changes seen until now no longer apply
            self.polarity = Polarity.empty(len(roster.meters))
        self.was_evident = evident
        if not faults and (simultaneous or self.raised):
            faults = self.polarity.faults(roster, standing=bool(self.raised))
        messages = {found.party: found.message for found in faults.values()}
        self.minutes += 1
        heard = {roster.names[meter] for meter in picture.meters.tolist()}
        alerts = []
        for party in sorted(messages.keys() | self.raised.keys() | self.streaks.keys()):
            if party in roster.names and party not in heard:
                continue
            streak = self.streaks.pop(party, 0) + 1
            if (party in messages) == (party in self.raised):
                continue
            if streak < min(PERSISTENCE, self.minutes):
                self.streaks[party] = streak
            elif party in messages:
                self.raised[party] = messages[party]
                alerts.append(Alert(time, roster.bus.name, party, KIND, "", "raised", messages[party]))
            else:
                message = f"no longer seen: {self.raised.pop(party)}"
                alerts.append(Alert(time, roster.bus.name, party, KIND, "", "cleared", message))
        return alerts

"""Gives each minute's lesson to the parties that it is about."""

from dataclasses import dataclass, field
from itertools import compress

from harmd.core.arrays import Ints
from harmd.core.results import Pair
from harmd.core.roster import Roster
from harmd.engine.knowledge import Knowledge
from harmd.engine.noise import Noise
from harmd.engine.pairs import Comparison
from harmd.engine.search import Lesson, Search

PEAK_HALF_LIFE_S = 7 * 86400.0
UNTRUSTED = "the metering has a fault"


@dataclass
class Learner:
    parties: list[Knowledge]
    noise: Noise
    angles: bool
    search: Search = field(default_factory=Search)

    def learn(self, lesson: Lesson, slot_s: float, roster: Roster, trusted: bool) -> list[Pair]:
        """Unless the metering is `trusted`, steps are listed but nothing is learnt from them."""
        fading = 0.5 ** (lesson.slots * slot_s / PEAK_HALF_LIFE_S)
        for known, load_s in zip(self.parties, lesson.peak_load_s, strict=False):
            known.peak_load_s = max(known.peak_load_s * fading, load_s)
        rows = []
        for pair in lesson.pairs:
            rows += self._take(pair if trusted else pair._replace(flaw=UNTRUSTED, disturbed=True), roster)
        if trusted and lesson.noise:
            self.noise.add(lesson.noise, lesson.slots, slot_s)
            feeds = (known for known in self.parties if known.is_utility)
            for known, fluctuations in zip(feeds, lesson.fluctuations, strict=True):
                known.take_fluctuations(fluctuations)
        return rows

    def forget_since(self, time: float) -> None:
        """Drop what was learnt from readings that have since proved wrong."""
        self.noise = Noise.empty(*self.noise.moments.shape[:3])
        for known in self.parties:
            known.forget_since(time)

    def move_to(self, old: Ints, new: Ints) -> None:
        """Carry on with another set of orders."""
        self.noise.move_to(old, new)
        self.search.move_to(old, new)
        for known in self.parties:
            known.move_to(old, new)

    def _take(self, pair: Comparison, roster: Roster) -> list[Pair]:
        moved = " + ".join(sorted(compress(roster.names, pair.moved)))

        def row(used_for: str, reason: str) -> Pair:
            return Pair(pair.time, roster.bus.name, moved, used_for, not reason, reason, pair.size_a)

        rows = []
        for party, (known, load_s) in enumerate(zip(self.parties, pair.load_s, strict=True)):
            if pair.moved[party]:
                if not known.is_utility and not pair.disturbed:
                    known.bank.observe(pair.time, pair.change_s[party], load_s)
            elif pair.flaw or not (pair.closed[party] and known.is_connected(load_s)):
                continue
            elif pair.seen[party]:
                known.take_pair(pair.evidence[party : party + 1], self.angles)
                rows.append(row(roster.names[party], ""))
            else:
                rows.append(row(roster.names[party], "it spans a gap in the readings"))
        return rows or [row("", pair.flaw or "every party moved at once")]

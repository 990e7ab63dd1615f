"""Follows a customer's switched capacitors, whose steps change its admittance at every order."""

from dataclasses import dataclass, field

REACTIVE_RATIO = 4.0  # a step whose Q is this many times its P is a bank
RECALL = 0.2  # a level within this fraction of the step from one seen before is that level
MOST_CHANGES = 400


@dataclass
class Bank:
    """The fundamental susceptance switched in, counted from the first level seen."""

    times: list[float] = field(default_factory=list)
    levels_s: list[float] = field(default_factory=lambda: [0.0])  # before each time, then the present one

    def observe(self, time: float, change_s: complex, load_s: complex) -> None:
        """Take a step of this party, as the change in its fundamental admittance."""
        step = change_s.imag
        if abs(step) < REACTIVE_RATIO * abs(change_s.real):
            step -= change_s.real * min(max(load_s.imag / (load_s.real or 1), -0.8), -0.3)
            if not self._leads_to_known_level(step) or abs(step) < abs(change_s.real):
                return
        level = self.levels_s[-1] + step
        nearest = min(self.levels_s, key=lambda known: abs(known - level))
        self.times = [*self.times, time][-MOST_CHANGES:]
        self.levels_s = [*self.levels_s, nearest if abs(nearest - level) < RECALL * abs(step) else level]
        del self.levels_s[: -len(self.times) - 1]

    def level_at(self, time: float) -> float:
        if not self.times or self.times[-1] <= time:
            return self.levels_s[-1]
        later = next((n for n, at in enumerate(reversed(self.times)) if at <= time), len(self.times))
        return self.levels_s[-1 - later]

    def _leads_to_known_level(self, step_s: float) -> bool:
        """A bank that switches together with a load is recognised only by its size."""
        return any(abs(known - self.levels_s[-1] - step_s) < RECALL * abs(step_s) for known in self.levels_s)

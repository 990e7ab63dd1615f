"""The bus's impedance against frequency, before and after, laid out for the page."""

from dataclasses import dataclass
from typing import NamedTuple

from harmd.advice.equivalents import NEUTRAL
from harmd.advice.resonance import Scan, Trace
from harmd.engine.arrays import Reals
from harmd.report.charts.response import WIDTH
from harmd.report.charts.scales import LogScale, Scale, Tick

HEIGHT = 240
HEADROOM = 1.8  # above the highest peak, for its label


class Drawn(NamedTuple):
    name: str
    trace: Trace
    line: str
    band: str


@dataclass(frozen=True)
class Plot:
    scan: Scan
    frequency_hz: int

    @property
    def title(self) -> str:
        return "Zero sequence, through the neutral" if self.scan.path == NEUTRAL else "Between the lines"

    @property
    def scale(self) -> LogScale:
        values = self.scan.before.z_ohm, self.scan.after.z_ohm
        return LogScale(min(map(min, values)) / HEADROOM, max(map(max, values)) * HEADROOM, HEIGHT)

    @property
    def ticks(self) -> list[Tick]:
        top = self.scan.orders[-1]
        step = int(Scale.holding([top], 1).step)
        return [Tick(self.x(order), f"{order * self.frequency_hz}") for order in range(0, int(top) + 1, step)]

    def x(self, order: float) -> float:
        """In percent of the width."""
        return round(float(100 * order / self.scan.orders[-1]), 2)

    @property
    def traces(self) -> list[Drawn]:
        scale = self.scale

        def edge(z_ohm: Reals) -> list[str]:
            along = zip(self.scan.orders.tolist(), z_ohm.tolist(), strict=True)
            return [f"{self.x(order) * WIDTH / 100:.1f},{scale.y(z)}" for order, z in along]

        return [
            Drawn(
                name,
                t,
                f"M{' '.join(edge(t.z_ohm))}",
                f"M{' '.join(edge(t.high_ohm) + edge(t.low_ohm)[::-1])}z",
            )
            for name, t in (("before", self.scan.before), ("after", self.scan.after))
        ]

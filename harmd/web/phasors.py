"""The phasor diagram of one order: the parties' voltages, head to tail, adding up to the bus voltage.

Lengths are in percent of the bus voltage, which lies along the horizontal. An arrow's length along it is the
stored share. Its length across is not stored, and is worked out from the window's impedances and harmonic
powers. Where those are missing, or do not bear the stored shares out, only the shares are drawn.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, Contribution
from harmd.core.site import Bus
from harmd.core.spectrum import Spectrum

# One impedance for each party leaves out unbalance, a switching within the window, and the way in which a
# rectifier answers the voltage. The shares allow for those. A judgement: an arrow that is off by a tenth of
# the bus voltage still points the right way.
AGREEMENT_PCT = 10.0

WIDTH, MARGIN = 440, 18  # narrow, so that its words can be read on a phone
TALLEST, ROW = 230, 36
HEAD = 10.0  # of an arrow
LABEL_ASPECT = 4.0  # width over height
SHORTEST_NUMBERED = 36.0  # an arrow with less room would be hidden by its number


def across_pct(
    bus: Bus, rows: Sequence[Contribution], z_ohm: Mapping[str, complex], spectra: Mapping[str, Spectrum]
) -> dict[str, float] | None:
    """Each party's voltage at right angles to the bus voltage. None if what is stored does not give it.

    `rows` are the shares of one order and phase, and all have a number.
    """
    drawn = {
        party.name: (-1 if party.role == "utility" else 1) * _current_over_voltage(spectrum, rows[0])
        for party in bus.parties
        if (spectrum := spectra.get(party.name))
    }
    rest = [row.party for row in rows if row.party not in drawn]
    if len(rest) != 1 or {row.party for row in rows} != {*drawn, *rest} or not all(map(z_ohm.get, drawn)):
        return None
    drawn[rest[0]] = -sum(drawn.values())
    admittance = {party: 1 / z_ohm[party] if z_ohm.get(party) else 0j for party in drawn}
    if not (total := sum(admittance.values())):
        return None
    # V_k / V = (Y_k - I_k / V) / sum(Y): theory.md, equations 7.1 and 7.2 without B
    parts = {party: 100 * (admittance[party] - drawn[party]) / total for party in drawn}
    agreed = all(abs(parts[row.party].real - (row.share_pct or 0.0)) <= AGREEMENT_PCT for row in rows)
    return {party: part.imag for party, part in parts.items()} if agreed else None


def _current_over_voltage(spectrum: Spectrum, row: Contribution) -> complex:
    """I / V = conj(S) / |V|^2, over the row's phases. NaN if the meter did not give it."""
    phases = slice(None) if row.phase == ALL_PHASES else slice(at := PHASES.index(row.phase), at + 1)
    order = spectrum.orders == int(row.order)
    squares = float(np.sum(spectrum.v_rms[phases, order] ** 2))
    return complex(spectrum.power[phases, order].sum()).conjugate() / squares if squares else cmath.nan


class PartyArrow(NamedTuple):
    """Points are x + jy in the drawing, where y runs downwards."""

    row: Contribution
    tail: complex
    tip: complex
    angle_deg: float | None  # by which it leads the bus voltage
    bar_y: float  # of its share's bar

    @property
    def head(self) -> str:
        return _head(self.tail, self.tip)

    @property
    def neck(self) -> complex:
        return _neck(self.tail, self.tip)

    @property
    def number_at(self) -> complex | None:
        return (self.tail + self.neck) / 2 if abs(self.tip - self.tail) >= SHORTEST_NUMBERED else None


@dataclass(frozen=True, slots=True)
class PhasorDiagram:
    arrows: list[PartyArrow]
    origin: complex
    scale: float  # of the drawing, for each percent
    has_angles: bool  # otherwise it has the bars alone
    width: int = WIDTH

    def x(self, share_pct: float) -> float:
        return round(self.origin.real + self.scale * share_pct, 1)

    @property
    def total_y(self) -> float:
        return self.arrows[-1].bar_y + ROW

    @property
    def label_at(self) -> complex:
        """The place beside the bus voltage's arrow that is furthest from the others, for its wide label."""
        others = np.concatenate([np.linspace(arrow.tail, arrow.tip) for arrow in self.arrows])
        places = (complex(self.x(pct), self.origin.imag + dy) for pct in (50, 25, 75) for dy in (-15, 15))
        return max(
            places, key=lambda at: np.hypot((others - at).real / LABEL_ASPECT, (others - at).imag).min()
        )

    @property
    def head(self) -> str:
        return _head(self.origin, self.origin + 100 * self.scale)


def phasor_diagram(rows: Sequence[Contribution], across: Mapping[str, float] | None) -> PhasorDiagram:
    """In the order of `rows`. Both directions have one scale, so the angles are true."""
    parts = [complex(row.share_pct or 0.0, across[row.party] if across else 0.0) for row in rows]
    corners = list(accumulate((part.conjugate() for part in parts), initial=0j))
    xs, ys = [100.0, *(corner.real for corner in corners)], [corner.imag for corner in corners]
    wide, tall = max(xs) - min(xs), max(ys) - min(ys)
    scale = min((WIDTH - 2 * MARGIN) / wide, TALLEST / tall if tall else math.inf)
    origin = complex((WIDTH - scale * wide) / 2 - scale * min(xs), 2 * MARGIN - scale * min(ys))
    first_y = round(scale * tall) + 4 * MARGIN + ROW if across else ROW - 8
    ends = pairwise(origin + scale * corner for corner in corners)
    arrows = [
        PartyArrow(row, tail, tip, math.degrees(cmath.phase(part)) if across else None, first_y + ROW * place)
        for place, (row, part, (tail, tip)) in enumerate(zip(rows, parts, ends, strict=True))
    ]
    return PhasorDiagram(arrows, origin, scale, across is not None)


def _neck(tail: complex, tip: complex) -> complex:
    return tip - cmath.rect(min(HEAD, abs(tip - tail)), cmath.phase(tip - tail))


def _head(tail: complex, tip: complex) -> str:
    neck = _neck(tail, tip)
    side = 0.5j * (tip - neck)
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in (tip, neck + side, neck - side))

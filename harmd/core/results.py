"""What the engine concludes, as rows. Field names are the columns of every file, table and measurement.

Times are seconds since 1970 UTC, and a window carries the time of its end. None means "no number".
A number is never NaN or infinite. `restated` is when `harmd restate` put a row into the daemon's store, so
it is the one field that no file has.
"""

from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple

Status = Literal["measured", "assumed", "unknown"]
ShareBasis = Literal["angles", "powers", "magnitudes", ""]  # what a share was worked out from

MINUTE_S, HOUR_S, DAY_S = 60.0, 3600.0, 86400.0
WINDOW_S = 600.0  # the aggregation interval of IEC 61000-4-30
ALL_PHASES = "all"
THD = "thd"


class Window(NamedTuple):
    """How well one bus was seen during one window."""

    time: float
    bus: str
    coverage_pct: float
    """The part of the window behind its shares. A blank order takes its part away."""
    flagged_s: float
    """The time left out as a dip, swell or interruption."""
    thd_pct: float | None
    """The THD of the bus voltage."""
    note: str
    """Why shares are missing or in doubt, which orders the THD lacks, and which meters gave wild values."""
    wild_readings: int = 0
    """How many readings, of all meters, held a wild value."""
    restated: float | None = None
    thd_orders: str = ""
    """The orders in `thd_pct` on every measured phase for at least half of the time, as `3-25 odd`."""


class Contribution(NamedTuple):
    """One party's part in one order of the bus voltage."""

    time: float
    bus: str
    party: str
    """Whose share it is."""
    phase: str
    """`L1`, `L2`, `L3` or `all`."""
    order: str
    """A number, or `thd` for all orders together."""
    share_pct: float | None
    """The party's share of the bus voltage at this order. It is negative if the party cancels others."""
    share_low_pct: float | None
    """The ends of its 95 % interval."""
    share_high_pct: float | None
    """The ends of its 95 % interval."""
    voltage_v: float | None
    """The rms voltage that the party alone would cause."""
    current_a: float | None
    """The rms current that it drives into the others."""
    status: Status
    """Whether the share rests on this bus's own data."""
    level_pct: float | None
    """The bus voltage at this order, in percent of the fundamental."""
    coverage_pct: float
    """The part of the window behind the share."""
    basis: ShareBasis = ""
    """What the share was worked out from. It is blank with no share, and in rows of the first release."""
    restated: float | None = None


class Thevenin(NamedTuple):
    """One party's equivalent circuit for one order and component."""

    time: float
    bus: str
    party: str
    """Whose circuit it is."""
    component: str
    """`positive`, `negative` or `zero`. It is `L1` on one phase, and `zero` or `alpha` on split phase."""
    order: int
    """The harmonic order."""
    r_ohm: float | None
    """The impedance."""
    x_ohm: float | None
    """The impedance."""
    z_err_ohm: float | None
    """The radius that holds the true impedance with 95 % confidence."""
    e_v: float | None
    """The rms of the Thevenin or Norton source."""
    status: Status
    """Whether the impedance rests on this bus's own data."""
    j_a: float | None
    """The rms of the Thevenin or Norton source."""
    pairs: int
    """The number of accepted load steps behind the impedance."""
    restated: float | None = None


class Pair(NamedTuple):
    """A load step, as evidence about one party that stayed still. A wholly rejected step has one row."""

    time: float
    bus: str
    moved: str
    """Who made the step. Several are joined with ` + `."""
    used_for: str
    """Whose impedance it measures, if anyone's."""
    accepted: bool
    """`true` or `false`."""
    reason: str
    """Why it was rejected."""
    step_a: float
    """The change in fundamental current."""
    restated: float | None = None


class Survey(NamedTuple):
    """One meter's spectrum for one window. It is kept in the store only."""

    time: float
    bus: str
    party: str
    spectrum: bytes  # see `Spectrum.unpack`


class Compliance(NamedTuple):
    """One statistic of a week or part week, against its limit."""

    time: float
    """The end of the period."""
    bus: str
    party: str
    """Blank for the bus voltage."""
    standard: str
    """The table of limits."""
    quantity: str
    """`voltage`, `current` or `emission`."""
    phase: str
    """A statistic with no values at all has one row, with `all` and `thd`."""
    order: str
    """A number or `thd`, which for a current is the TDD."""
    statistic: str
    """`weekly_p95`, `weekly_p99` or `daily_p99`. In a part week: `part_week_p95`, `part_week_p99` or
    `part_week_daily_p99`."""
    value: float | None
    """The statistic, in percent of what the standard names."""
    limit: float | None
    """The limit in the same unit, with the statistic's factor."""
    verdict: Literal["pass", "fail", "insufficient"]
    """`insufficient` means that there is too little data."""
    start: float
    """The start of the period."""
    coverage_pct: float
    """The part of a whole week behind the value."""
    table_status: str
    """`sourced`, `unchecked` or `own`."""
    note: str
    """Where IL and Isc came from, and why a verdict is missing or in doubt."""
    restated: float | None = None
    edition: str = ""
    """The standard's edition, if it is known."""


class Indices(NamedTuple):
    """What one meter saw in one window. Powers follow IEEE 1459, whose own text was not at hand.

    - **Each figure holds only the orders that the meter gives**, so equipment can look safer than it is.
      No index has been compared with a certified instrument's.
    - P and Q need angles or powers, and are positive into a customer and out of the utility.
    - Dips and swells are left out. A wiring fault leaves at most the voltages.
    - In `all`, distortion is the rms over the phases, P and Q are totals, and equipment has its worst phase.
      Apparent powers are the effective ones, which need angles on four wires and are blank on split phase.
      The triplens stand for the harmonics' zero sequence in the effective voltage.
    - Components, unbalance and the neutral are in `all` only, and need angles. An error of 0.5 % in a VT can
      show as a few tenths of a percent of unbalance.
    - The transformer's resistance rises as 1 + h² `transformer_eddy_pu` (Grady's equation 5.5, not his table
      5.2). Stray losses, and triplens that circulate in a delta, are not counted.
    - The capacitor is taken to be switched in, directly on the bus, with a lossless reactor. At a tuning of
      4.7, an error of 1 % moves the 5th's current by 17 %. Within 3 % of a measured order it is blank.
    """

    time: float
    bus: str
    party: str
    """Whose meter it is."""
    phase: str
    """`L1`, `L2`, `L3` or `all`."""
    coverage_pct: float
    """The part of the window behind the row."""
    harmonics: int
    """How many harmonics lie behind every figure of the row."""
    highest_order: int
    """The highest of them."""
    v1_v: float | None = None
    """The rms of the fundamental."""
    vh_v: float | None = None
    """The rms of all harmonics together."""
    i1_a: float | None = None
    """The rms of the fundamental."""
    ih_a: float | None = None
    """The rms of all harmonics together."""
    thd_v_pct: float | None = None
    """The harmonics over the fundamental."""
    thd_i_pct: float | None = None
    """The harmonics over the fundamental."""
    tdd_pct: float | None = None
    """`ih_a` over the party's `demand_a`, if that is set."""
    k_factor: float | None = None
    """Σ(h Iₕ)² / ΣIₕ², with the fundamental in both sums."""
    p_w: float | None = None
    """The active power: in all, of the fundamental, and of the harmonics."""
    p1_w: float | None = None
    """The active power: in all, of the fundamental, and of the harmonics."""
    ph_w: float | None = None
    """The active power: in all, of the fundamental, and of the harmonics."""
    q1_var: float | None = None
    """The fundamental's reactive power. Its sign tells lagging from leading."""
    s_va: float | None = None
    """The apparent power: in all, of the fundamental, and the rest."""
    s1_va: float | None = None
    """The apparent power: in all, of the fundamental, and the rest."""
    sn_va: float | None = None
    """The apparent power: in all, of the fundamental, and the rest."""
    sh_va: float | None = None
    """The parts of `sn_va`: Vₕ Iₕ, V₁ Iₕ and Vₕ I₁."""
    di_var: float | None = None
    """The parts of `sn_va`: Vₕ Iₕ, V₁ Iₕ and Vₕ I₁."""
    dv_var: float | None = None
    """The parts of `sn_va`: Vₕ Iₕ, V₁ Iₕ and Vₕ I₁."""
    n_var: float | None = None
    """Non-active power, √(S² - P²)."""
    power_factor: float | None = None
    """P / S, from the window's rms values. A load that varies in the window lowers it."""
    displacement_factor: float | None = None
    """P₁ / √(P₁² + Q₁²)."""
    p1_positive_w: float | None = None
    """The fundamental's positive-sequence power."""
    q1_positive_var: float | None = None
    """The fundamental's positive-sequence power."""
    su1_va: float | None = None
    """The fundamental's unbalanced power."""
    v_positive_v: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    v_negative_v: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    v_zero_v: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    i_positive_a: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    i_negative_a: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    i_zero_a: float | None = None
    """A symmetrical component of the window's mean fundamental."""
    neutral_a: float | None = None
    """The rms of the sum of the phases, with any return through earth."""
    neutral_h_a: float | None = None
    """Its harmonic part."""
    unbalance_iec_pct: float | None = None
    """The voltage's negative over its positive sequence."""
    unbalance_nema_pct: float | None = None
    """The line voltages' largest deviation from their mean."""
    unbalance_ieee_pct: float | None = None
    """The same for the phase voltages. It needs no angles."""
    unbalance_cigre_pct: float | None = None
    """From the line voltages' magnitudes. It equals IEC's figure."""
    unbalance_i_pct: float | None = None
    """The current's negative over its positive sequence."""
    transformer_capability_pct: float | None = None
    """The fundamental load of this waveform that gives the rated winding loss, in percent of the
    nameplate."""
    transformer_load_pct: float | None = None
    """The sinusoidal current that would heat it as much, in percent of the rated current."""
    capacitor_voltage_pct: float | None = None
    """The rms voltage, in percent of the rating."""
    capacitor_peak_pct: float | None = None
    """The same for the peak voltage, if all crests coincide."""
    capacitor_current_pct: float | None = None
    """The same for the rms current."""
    capacitor_kvar_pct: float | None = None
    """The same for the reactive power."""
    restated: float | None = None


class Alert(NamedTuple):
    """A condition that began or ended, at the time when that could first be known."""

    time: float
    bus: str
    party: str
    """Blank if it concerns the whole bus."""
    kind: str
    """The kind of alert."""
    order: str
    """Blank if it concerns no one order."""
    state: Literal["raised", "cleared"]
    """An alert is active once it is raised, until it is cleared."""
    message: str
    """The event in words."""
    before: float | None = None
    """The level that the message is about."""
    after: float | None = None
    """The level that the message is about."""
    unit: str = ""
    """The unit of both."""


@dataclass(slots=True)
class Results:
    """Rows of any number of buses, in time order for each bus."""

    windows: list[Window] = field(default_factory=list)
    contributions: list[Contribution] = field(default_factory=list)
    live: list[Contribution] = field(default_factory=list)  # the rolling window; all phases together
    thevenin: list[Thevenin] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    surveys: list[Survey] = field(default_factory=list)
    indices: list[Indices] = field(default_factory=list)  # harmd.quality makes them from the surveys
    compliance: list[Compliance] = field(default_factory=list)

    def extend(self, other: "Results") -> None:
        for table in fields(self):
            getattr(self, table.name).extend(getattr(other, table.name))

    def __bool__(self) -> bool:
        return any(getattr(self, table.name) for table in fields(self))

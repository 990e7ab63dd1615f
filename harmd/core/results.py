"""What the engine concludes, as rows. Field names are the columns of every file, table and measurement.

Times are seconds since 1970 UTC, and a window carries the time of its end. None means "no number".
A number is never NaN or infinite. `restated` is when `harmd restate` put a row into the daemon's store, so
it is the one field that no file has.
"""

from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple

Status = Literal["measured", "assumed", "unknown"]
ShareBasis = Literal["angles", "powers", "magnitudes", ""]  # what a share was worked out from

MINUTE_S = 60.0
WINDOW_S = 600.0  # the aggregation interval of IEC 61000-4-30
ALL_PHASES = "all"
THD = "thd"


class Window(NamedTuple):
    """How well one bus was seen during one window."""

    time: float
    bus: str
    coverage_pct: float  # of the window's length, behind its shares
    flagged_s: float  # left out as a dip, swell or interruption
    thd_pct: float | None  # of the bus voltage
    note: str  # why shares are missing or doubtful; usually empty
    wild_readings: int = 0  # of all its meters: those that held a garbled value, which was left out
    restated: float | None = None
    thd_orders: str = ""  # those that `thd_pct` holds on every measured phase, such as "3-25 odd"


class Contribution(NamedTuple):
    """One party's part in one order of the bus voltage."""

    time: float
    bus: str
    party: str
    phase: str  # L1, L2, L3 or all
    order: str  # a number, or thd
    share_pct: float | None
    share_low_pct: float | None  # the 95 % interval
    share_high_pct: float | None
    voltage_v: float | None  # the rms that the party alone would cause
    current_a: float | None  # the rms that it drives into the others
    status: Status
    level_pct: float | None  # the bus voltage at this order, in percent of the fundamental
    coverage_pct: float
    basis: ShareBasis = ""  # empty with no share, and in rows that a release without this column stored
    restated: float | None = None


class Thevenin(NamedTuple):
    """One party's equivalent circuit for one order and component."""

    time: float
    bus: str
    party: str
    component: str  # positive, negative or zero; L1 on one phase; zero or alpha on split phase
    order: int
    r_ohm: float | None
    x_ohm: float | None
    z_err_ohm: float | None  # the radius that holds the true impedance with 95 % confidence
    e_v: float | None  # the rms of the Thevenin source
    status: Status
    j_a: float | None  # the rms of its Norton twin
    pairs: int  # the accepted pairs behind the impedance
    restated: float | None = None


class Pair(NamedTuple):
    """A load step, as evidence about one party that stayed still. A wholly rejected pair has one row."""

    time: float
    bus: str
    moved: str  # who made the step; several are joined with " + "
    used_for: str  # whose impedance it measures; empty if nobody's
    accepted: bool
    reason: str  # empty when accepted
    step_a: float  # the change in fundamental current
    restated: float | None = None


class Survey(NamedTuple):
    """One meter's spectrum for one window. It is kept in the store only."""

    time: float
    bus: str
    party: str
    spectrum: bytes  # see `Spectrum.unpack`


class Compliance(NamedTuple):
    """One statistic of the period (start, time] against its limit, both in percent."""

    time: float
    bus: str
    party: str  # empty for the bus voltage
    standard: str
    quantity: str  # voltage, current or emission
    phase: str
    order: str  # a number, or thd, which for a current is the TDD
    statistic: str
    value: float | None
    limit: float | None
    verdict: Literal["pass", "fail", "insufficient"]
    start: float
    coverage_pct: float  # of a whole week
    table_status: str  # sourced, unchecked or own
    note: str  # what the limit rests on, and why there is no verdict
    restated: float | None = None
    edition: str = ""  # of the standard


class Indices(NamedTuple):
    """What one meter saw in one window, limited to the orders that it gives. docs/indices.md defines each."""

    time: float
    bus: str
    party: str
    phase: str  # L1, L2, L3 or all
    coverage_pct: float
    harmonics: int  # how many were measured
    highest_order: int
    v1_v: float | None = None
    vh_v: float | None = None
    i1_a: float | None = None
    ih_a: float | None = None
    thd_v_pct: float | None = None
    thd_i_pct: float | None = None
    tdd_pct: float | None = None
    k_factor: float | None = None
    p_w: float | None = None
    p1_w: float | None = None
    ph_w: float | None = None
    q1_var: float | None = None
    s_va: float | None = None
    s1_va: float | None = None
    sn_va: float | None = None
    sh_va: float | None = None
    di_var: float | None = None
    dv_var: float | None = None
    n_var: float | None = None
    power_factor: float | None = None
    displacement_factor: float | None = None
    p1_positive_w: float | None = None
    q1_positive_var: float | None = None
    su1_va: float | None = None
    v_positive_v: float | None = None
    v_negative_v: float | None = None
    v_zero_v: float | None = None
    i_positive_a: float | None = None
    i_negative_a: float | None = None
    i_zero_a: float | None = None
    neutral_a: float | None = None
    neutral_h_a: float | None = None
    unbalance_iec_pct: float | None = None
    unbalance_nema_pct: float | None = None
    unbalance_ieee_pct: float | None = None
    unbalance_cigre_pct: float | None = None
    unbalance_i_pct: float | None = None
    transformer_capability_pct: float | None = None
    transformer_load_pct: float | None = None
    capacitor_voltage_pct: float | None = None
    capacitor_peak_pct: float | None = None
    capacitor_current_pct: float | None = None
    capacitor_kvar_pct: float | None = None
    restated: float | None = None


class Alert(NamedTuple):
    """A condition that began or ended, at the time when that could first be known."""

    time: float
    bus: str
    party: str  # empty if it concerns the whole bus
    kind: str
    order: str  # empty if it concerns no one order
    state: Literal["raised", "cleared"]
    message: str
    before: float | None = None  # the level that the message is about, before and after the event
    after: float | None = None
    unit: str = ""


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

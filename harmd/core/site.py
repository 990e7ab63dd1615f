"""What the engine is told about a site: its buses, parties and meters, and when to raise an alert."""

import math
import unicodedata
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

UNMETERED = "unmetered"
UPSTREAM = "the upstream network"
LONGEST_NAME = 100

Wiring = Literal["4-wire", "3-wire", "1-phase", "split-phase"]


def _usable_name(name: str) -> str:
    """InfluxDB's line protocol cannot carry a line break, or a tag that ends in a backslash."""
    if not name or name != name.strip() or len(name) > LONGEST_NAME:
        raise ValueError(f"a name needs 1 to {LONGEST_NAME} characters, with no space at either end")
    if name.endswith("\\") or any(unicodedata.category(c) in ("Cc", "Zl", "Zp") for c in name):
        raise ValueError("a name may not end in a backslash, or hold a line break or other control character")
    return name


Name = Annotated[str, AfterValidator(_usable_name)]


class Section(BaseModel):
    """A table of settings. An unknown key is an error, as it is usually a misspelt one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)


class Accuracy(Section):
    """The limits of error of a meter with its transformers, which 95 % of channels are taken to keep."""

    magnitude_pct: float = Field(default=0.5, ge=0, le=20)
    """The limit of error of the meter with its transformers."""
    angle_deg: float = Field(default=0.1, ge=0, le=5)  # at the fundamental; it grows with the order
    """The same for angles at the fundamental. It is taken to grow with the order."""


class Party(Section):
    """The utility or a customer: one for each metered incomer or feeder."""

    name: Name
    """It must be unique on its bus, and not `unmetered`."""
    role: Literal["utility", "customer"]
    """A utility's meter reads the current into the bus, and a customer's the current into the customer."""
    meter: Name
    """The name of a `[[meter]]`, or of a meter in a recording."""
    capacitor_kvar: float | None = Field(default=None, gt=0)
    """A known capacitor bank. It is a first estimate, and the bank's stress is worked out too."""
    capacitor_tuned_order: float | None = Field(default=None, gt=1)
    """The order to which the bank's series reactor tunes it."""
    capacitor_kv: float | None = Field(default=None, gt=0)
    """The capacitors' rated voltage, stated like `nominal_kv`. By default it is what they see at
    `nominal_kv`."""
    transformer_kva: float | None = Field(default=None, gt=0)
    """The rating of a transformer that carries all of this meter's current. Give the next key too."""
    transformer_eddy_pu: float | None = Field(default=None, ge=0, le=0.5)
    """Its rated eddy loss over its I²R loss, typically 0.01 to 0.10."""
    demand_a: float | None = Field(default=None, gt=0)
    """A customer's maximum demand current, IL in IEEE 519. By default it is the highest half hour."""
    agreed_power_mva: float | None = Field(default=None, gt=0)
    """A customer's agreed power, for its emission limits after IEC 61000-3-6."""

    @model_validator(mode="after")
    def _equipment_is_whole(self) -> Self:
        if (self.transformer_kva is None) != (self.transformer_eddy_pu is None):
            raise ValueError("transformer_kva and transformer_eddy_pu go together; give both or neither")
        if self.capacitor_kv is not None and self.capacitor_kvar is None:
            raise ValueError("capacitor_kv is the rating of a bank; give its capacitor_kvar too")
        return self


class Bus(Section):
    """A busbar and the parties connected to it."""

    name: Name
    """It labels every result, and has up to 100 characters."""
    nominal_kv: float = Field(gt=0, le=1200)
    """Line to line, but line to neutral for `1-phase` and `split-phase`."""
    frequency_hz: Literal[50, 60] = 50
    """The nominal frequency."""
    wiring: Wiring = "4-wire"
    """The system of conductors."""
    fault_level_mva: float | None = Field(default=None, gt=0)
    """A first estimate of the supply's impedance, which load steps can overrule. It also gives Isc for IEEE
    519."""
    supply_capacity_mva: float | None = Field(default=None, gt=0)
    """What emission limits are shared out from. By default it is the sum of the agreed powers."""
    standards: tuple[str, ...] = ("ieee519-2022", "en50160")
    """The limits to judge by: shipped names, or paths of `.toml` files."""
    parties: tuple[Party, ...] = Field(alias="party", min_length=1)

    @model_validator(mode="after")
    def _parties_are_distinct(self) -> Self:
        names, meters = [p.name for p in self.parties], [p.meter for p in self.parties]
        if UNMETERED in names:
            raise ValueError(f'the party name "{UNMETERED}" is kept for what no meter covers; choose another')
        for what, values in (("party name", names), ("meter", meters)):
            if twice := next((value for value in values if values.count(value) > 1), None):
                raise ValueError(f'the {what} "{twice}" is used by two parties; each needs its own')
        return self

    @model_validator(mode="after")
    def _powers_fit(self) -> Self:
        for party in self.parties:
            if party.role == "utility" and (party.demand_a or party.agreed_power_mva):
                raise ValueError(f'demand_a and agreed_power_mva are for customers, not for "{party.name}"')
            if (party.agreed_power_mva or 0) > (self.supply_capacity_mva or math.inf):
                raise ValueError(f'the agreed_power_mva of "{party.name}" is above supply_capacity_mva')
        return self

    @property
    def upstream(self) -> str | None:
        """With no incomer metered, the party in the data that holds the utility and all unmetered load."""
        if any(party.role == "utility" for party in self.parties):
            return None
        return UNMETERED if any(party.name == "utility" for party in self.parties) else "utility"

    def called(self, party: str) -> str:
        """A party as every sentence and label for people names it."""
        return UPSTREAM if party == self.upstream else party

    @property
    def phases(self) -> int:
        return {"1-phase": 1, "split-phase": 2}.get(self.wiring, 3)

    @property
    def phase_voltage_v(self) -> float:
        """The nominal voltage from line to neutral."""
        return 1e3 * self.nominal_kv / (math.sqrt(3) if self.phases == 3 else 1)


class Tuning(Section):
    """Which readings and orders are used."""

    lateness_s: float = Field(default=300, ge=10, le=3600)
    """How long the other meters of a bus wait for a slow one."""
    dip_pct: float = Field(default=90, ge=0, lt=100)  # of the nominal voltage, as in IEC 61000-4-30
    """Readings below this percentage of the nominal voltage are left out."""
    swell_pct: float = Field(default=110, gt=100)
    """Readings above this percentage are left out."""
    idle_level_pct: float = Field(default=0.05, gt=0)  # an order below this is within a class I meter's error
    """An order gets shares once it reaches this percentage of the nominal voltage."""
    most_orders: int = Field(default=16, ge=1, le=49)
    """Only this many of the largest orders of a bus get shares."""


class Thresholds(Section):
    """The limits at which alerts are raised."""

    shift_pct: float = Field(default=25, gt=0)  # beyond the usual range; a background wanders about this much
    """The least change of a party's emission, beyond its usual range."""
    shift_hold_s: float = Field(default=600, ge=120, le=3600)  # longer than a motor's start or a test run
    """How long that change must last."""
    shift_level_pct: float = Field(default=0.1, ge=0)  # of the nominal voltage: a smaller effect harms nobody
    """Its least effect on the bus, in percent of the nominal voltage."""
    impedance_pct: float = Field(default=20, gt=0)  # a tap changer moves it less
    """The least change of an impedance."""
    resonance_gain: float = Field(default=2, gt=1)  # over the supply's inductance alone
    """The least magnification that counts as a resonance."""
    resonance_level_pct: float = Field(default=0.5, ge=0)  # from here an order counts as present
    """The level from which an order counts as present."""
    silent_s: float = Field(default=600, ge=60)  # a whole window is lost by then
    """How long a meter may be silent. It must also miss two readings."""
    stale_s: float = Field(default=86400, ge=600)  # most loads switch at least daily
    """How long a supply may go unmeasured."""
    settle_s: float = Field(default=86400, ge=3600)  # a change that lasts this long is the new normal
    """A change that lasts this long counts as normal."""

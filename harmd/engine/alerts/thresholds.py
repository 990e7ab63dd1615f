"""When a condition deserves an alert."""

from pydantic import Field

from harmd.engine.site import Section


class Thresholds(Section):
    """The limits at which alerts are raised."""

    shift_pct: float = Field(default=25, gt=0)  # beyond the usual range; a background wanders about this much
    shift_hold_s: float = Field(default=600, ge=120, le=3600)  # longer than a motor's start or a test run
    shift_level_pct: float = Field(default=0.1, ge=0)  # of the nominal voltage: a smaller effect harms nobody
    impedance_pct: float = Field(default=20, gt=0)  # a tap changer moves it less
    resonance_gain: float = Field(default=2, gt=1)  # over the supply's inductance alone
    resonance_level_pct: float = Field(default=0.5, ge=0)  # from here an order counts as present
    silent_s: float = Field(default=600, ge=60)  # a whole window is lost by then
    stale_s: float = Field(default=86400, ge=600)  # most loads switch at least daily
    settle_s: float = Field(default=86400, ge=3600)  # a change that lasts this long is the new normal

"""The [simulator] table, for meters whose source is "simulator"."""

from pydantic import AwareDatetime, Field

from harmd.engine.site import Section


class SimulatorSettings(Section):
    """How the simulated substation is played."""

    seed: int = Field(default=1, ge=0)
    speed: float = Field(default=1, gt=0)  # simulated seconds to each real one
    start: AwareDatetime | None = None  # of the first reading's period; the present if not given

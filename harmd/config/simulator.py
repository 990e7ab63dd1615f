"""The [simulator] table, for meters whose source is "simulator"."""

from datetime import UTC, datetime

from pydantic import AwareDatetime, Field, ValidationError

from harmd.engine.site import Section
from harmd.errors import InputError


class SimulatorSettings(Section):
    """How the simulated substation is played."""

    seed: int = Field(default=1, ge=0)
    speed: float = Field(default=1, gt=0)  # simulated seconds to each real one
    # When the first reading's period begins; the present if not given. Meters count seconds in 32 bits.
    start: AwareDatetime | None = Field(
        default=None, ge=datetime(1970, 1, 1, tzinfo=UTC), lt=datetime(2100, 1, 1, tzinfo=UTC)
    )


def from_options(**options: object) -> SimulatorSettings:
    """The same settings from the command line, where each is an option of the same name."""
    try:
        return SimulatorSettings.model_validate(options)
    except ValidationError as error:
        problem = error.errors()[0]
        name = problem["loc"][0]
        example = ". Write it as in 2026-03-02T06:00:00Z" if name == "start" else ""
        raise InputError(f"--{name} {problem['input']}: {problem['msg']}{example}.") from None

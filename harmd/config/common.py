"""What the settings of every kind of meter share."""

from typing import Annotated

from pydantic import Field

from harmd.engine.site import Accuracy, Name, Section

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:%-]+$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65535)]


class AnyMeter(Section):
    """The keys of every [[meter]]."""

    name: Name
    accuracy: Accuracy = Accuracy()

"""The contract between a live source and the daemon."""

from typing import Protocol

from harmd.engine.frames import Frames


class Inlet(Protocol):
    """Where a source puts what it reads. `accept` and `refuse` are cheap, and never raise."""

    def accept(self, frames: Frames) -> None:
        """Take readings for the engine."""

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        """Count and log a reading that could not be used.

        `reason` is one of a few fixed words, such as "malformed" or "timeout". `detail` is for a person.
        """

    async def room(self) -> None:
        """Wait while the engine is too far behind to take more."""


class Source(Protocol):
    """A task that reads meters until it is cancelled. If it raises, the daemon starts it again."""

    @property
    def name(self) -> str: ...

    async def run(self, inlet: Inlet) -> None: ...

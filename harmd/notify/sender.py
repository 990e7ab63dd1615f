"""What every kind of notifier offers."""

from typing import Protocol

from harmd.errors import RunError
from harmd.notify.message import Message


class SendError(RunError):
    """The receiver did not confirm the message. The text holds no secret."""


class Sender(Protocol):
    async def send(self, message: Message) -> None:
        """Returns once the receiver has confirmed. Raises SendError."""

    async def probe(self) -> str:
        """Try what can be tried without a message, and say what that showed. Raises SendError."""

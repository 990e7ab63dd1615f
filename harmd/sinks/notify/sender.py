"""What all kinds of notifier share: the message, the `Sender` that takes it, and care for secrets.

A message is JSON for programs, and plain text for people. An address or a header can hold a token, so it is
filled in from `${VARIABLE}` only here, and kept out of every explanation.
"""

import hashlib
import json
import os
import re
from typing import NamedTuple, Protocol
from urllib.parse import unquote

from pydantic import SecretStr

from harmd.clock import iso
from harmd.core.errors import InputError, RunError
from harmd.core.results import Alert
from harmd.core.wording import alert_kind
from harmd.redaction import MASK, conceal, redact

SHORTEST_TOKEN = 12  # characters; striking out shorter parts everywhere would hit ordinary words
_VARIABLE = re.compile(r"\$\{(\w+)\}")


class AlertMessage(NamedTuple):
    alert: Alert
    held: bool = False  # it is told late: after a mute, or to a new notifier

    @property
    def id(self) -> str:
        """The same each time that it is sent, so that a receiver can drop a repeat."""
        alert = self.alert
        identity = [alert.time, alert.bus, alert.party, alert.kind, alert.order, alert.state]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]

    @property
    def json(self) -> bytes:
        fields = {"id": self.id, **self.alert._asdict(), "time": iso(self.alert.time), "held": self.held}
        return json.dumps(fields).encode()

    @property
    def title(self) -> str:
        """It holds no name, as not every chat service escapes a title."""
        return f"harmd: {alert_kind(self.alert.kind)} {self.alert.state}"

    @property
    def text(self) -> str:
        alert = self.alert
        facts = {"Bus": alert.bus, "Party": alert.party, "Order": alert.order, "Time": iso(alert.time)}
        lines = [alert.message, "", *(f"{label}: {value}" for label, value in facts.items() if value)]
        if self.held:
            lines.append("This is sent late: it was muted, or is older than this notifier.")
        return "\n".join(lines)


def trial_message(now: float) -> AlertMessage:
    """Its state is `cleared`, so that it leaves nothing standing at a receiver."""
    return AlertMessage(
        Alert(round(now), "", "", "test", "", "cleared", "A test from harmd check. Nothing is wrong.")
    )


class SendError(RunError):
    """The receiver did not confirm the message. The text holds no secret."""


class Sender(Protocol):
    async def send(self, message: AlertMessage) -> None:
        """Returns once the receiver has confirmed. Raises SendError."""

    async def probe(self) -> str:
        """Try what can be tried without a message, and say what that showed. Raises SendError."""


def reveal(secret: SecretStr, place: str) -> str:
    """Only what sends needs the variables, so `replay` and `mute` run without them. Raises InputError."""

    def value_of(found: re.Match[str]) -> str:
        if not (value := os.environ.get(found[1], "").strip()):
            raise InputError(f"{place}: the variable {found[1]} is not set. Set it in harmd's environment.")
        return value

    text = _VARIABLE.sub(value_of, secret.get_secret_value()).strip()
    if not text.isprintable():
        raise InputError(f"{place}: holds a line break or other control character. Remove it.")
    for part in (text, *_address_parts(text)):
        if len(part) >= SHORTEST_TOKEN:
            conceal(part)
    return text


def without_address(url: str, explanation: str) -> str:
    """Any part of an apprise address can be its token, even the one in a host's place."""
    for part in sorted(_address_parts(url), key=len, reverse=True):
        explanation = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", MASK, explanation)
    return redact(explanation)


def _address_parts(text: str) -> set[str]:
    parts = re.split(r"[/:@?&=,# ]+", text.split("://", 1)[-1])
    return {spelling for part in parts for spelling in (part, unquote(part)) if spelling.strip()}

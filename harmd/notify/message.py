"""An alert as JSON for programs, and as plain text for people."""

import hashlib
import json
from typing import NamedTuple

from harmd.clock import iso
from harmd.engine.results import Alert


class Message(NamedTuple):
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
        return f"harmd: {self.alert.kind.replace('_', ' ')} {self.alert.state}"

    @property
    def text(self) -> str:
        alert = self.alert
        facts = {"Bus": alert.bus, "Party": alert.party, "Order": alert.order, "Time": iso(alert.time)}
        lines = [alert.message, "", *(f"{label}: {value}" for label, value in facts.items() if value)]
        if self.held:
            lines.append("This is told late: it was muted, or is older than this notifier.")
        return "\n".join(lines)


def trial_message(now: float) -> Message:
    """Its state is `cleared`, so that it leaves nothing standing at a receiver."""
    return Message(
        Alert(round(now), "", "", "test", "", "cleared", "A test from harmd check. Nothing is wrong.")
    )

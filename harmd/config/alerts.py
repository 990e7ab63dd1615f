"""When an alert is raised (`[alerts]`), who is told of it (`[[notify]]`), and when not (`[[mute]]`)."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AwareDatetime, Field, SecretStr, model_validator

from harmd.config.standards import standards_for
from harmd.config.validation import SettingFault
from harmd.core.results import Alert
from harmd.core.site import UNMETERED, Bus, Name, Section, Thresholds
from harmd.core.wording import did_you_mean
from harmd.engine.alerts.shifts import OrderLimit
from harmd.quality.limits.standard import voltage_limits

Kind = Literal[
    "clock",
    "contribution_shift",
    "impedance_change",
    "limit_breach",
    "resonance",
    "silent_meter",
    "stale_estimate",
    "stuck_outbox",
    "wiring",
]

_KEYS = {"mqtt": {"topic"}, "webhook": {"url", "headers", "ca_file"}, "apprise": {"url"}}


class AlertSettings(Thresholds):
    """The thresholds at which alerts are raised."""

    stuck_outbox_s: float = Field(default=900, ge=1)  # longer than a restart or an upgrade of InfluxDB
    """How long writes to InfluxDB may fail."""


def quoted_limits(buses: Sequence[Bus]) -> dict[str, dict[str, OrderLimit]]:
    """By bus and order, for the alerts to quote: the lowest that any of its standards sets."""
    quoted: dict[str, dict[str, OrderLimit]] = {bus.name: {} for bus in buses}
    for bus in buses:
        for standard, limit_pct, unchecked in voltage_limits(bus, standards_for(bus)):
            for order, pct in limit_pct.items():
                name = standard.name + " (unchecked table)" * (order in unchecked)
                limit = OrderLimit(pct, standard.percent_of == "nominal", name)
                quoted[bus.name][order] = min(limit, quoted[bus.name].get(order, limit))
    return quoted


def _topic_root(topic: str) -> str:
    if not topic.strip("/") or len(topic) > 200 or not topic.isprintable() or set(topic) & set("+#$"):
        raise ValueError("a topic needs 1 to 200 printable characters, with no +, # or $")
    return topic.rstrip("/")


class NotifySettings(Section):
    """One receiver of alerts. `url` and the values of `headers` may hold `${VARIABLE}`."""

    name: Name
    """The store keeps the notifier's position under this name."""
    type: Literal["mqtt", "webhook", "apprise"]
    """`apprise` is for mail and chat."""
    url: SecretStr | None = None
    """The address of a webhook, or one in the form of Apprise."""
    headers: dict[str, SecretStr] = Field(default_factory=dict)
    """A webhook's extra headers."""
    ca_file: Path | None = None
    """The authority behind a webhook's certificate, in place of the system's."""
    topic: Annotated[str, AfterValidator(_topic_root)] = "harmd/alert"
    """The start of MQTT topics."""
    buses: tuple[Name, ...] = ()
    """Only the alerts of these buses are sent. By default all are."""
    kinds: tuple[Kind, ...] = ()
    """The same for kinds of alert."""
    timeout_s: float = Field(default=10, gt=0, le=60)
    """The wait for an answer."""

    def wants(self, alert: Alert) -> bool:
        """An alert without a bus is about the daemon, and so concerns every bus."""
        on_bus = not self.buses or not alert.bus or alert.bus in self.buses
        return on_bus and (not self.kinds or alert.kind in self.kinds)

    @model_validator(mode="after")
    def _suits_the_type(self) -> Self:
        if stray := (self.model_fields_set & set.union(*_KEYS.values())) - _KEYS[self.type]:
            raise ValueError(f'type = "{self.type}" does not use {", ".join(sorted(stray))}; remove that')
        if self.type != "mqtt" and not self.url:
            raise ValueError(f'type = "{self.type}" needs a url')
        if not all(re.fullmatch(r"[A-Za-z0-9_-]+", name) for name in self.headers):
            raise ValueError("the name of a header may hold only letters, digits, - and _")
        return self


class Mute(Section):
    """A time in which people are not told of the alerts that match. What is left out matches any."""

    bus: Name | None = None
    """Whose alerts are muted."""
    party: Name | None = None
    """Whose alerts are muted."""
    kind: Kind | None = None
    """The kind of alert that is muted."""
    start: AwareDatetime | None = Field(alias="from", default=None)
    """The start, with its time zone."""
    until: AwareDatetime
    """The end, with its time zone."""
    reason: str = Field(default="", max_length=200)
    """A note for whoever lists the mutes."""

    def in_force(self, time: float) -> bool:
        return (self.start is None or self.start.timestamp() <= time) and time < self.until.timestamp()

    def covers(self, alert: Alert, time: float) -> bool:
        pairs = ((self.bus, alert.bus), (self.party, alert.party), (self.kind, alert.kind))
        return self.in_force(time) and all(wanted in (None, actual) for wanted, actual in pairs)

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.start is not None and self.until <= self.start:
            raise ValueError("until must be later than from")
        if self.kind == "stuck_outbox" and (self.bus or self.party):
            raise ValueError("stuck_outbox belongs to no bus or party; leave those out")
        if not self.reason.isprintable():
            raise ValueError("a reason may not hold a line break or other control character")
        return self


def unknown_in_mute(mute: Mute, buses: Sequence[Bus]) -> Iterator[tuple[str, str]]:
    """The key and the cause, for a name that would make the mute match nothing."""
    chosen = [bus for bus in buses if mute.bus in (None, bus.name)]
    parties = [UNMETERED, *(party.name for bus in chosen for party in bus.parties)]
    if mute.bus is not None and not chosen:
        yield "bus", _not_defined("bus", mute.bus, [bus.name for bus in buses])
    elif mute.party is not None and mute.party not in parties:
        yield "party", _not_defined("party", mute.party, parties)


def unknown_names(
    notifiers: Sequence[NotifySettings], mutes: Sequence[Mute], buses: Sequence[Bus]
) -> Iterator[SettingFault]:
    names = [bus.name for bus in buses]
    for position, notifier in enumerate(notifiers):
        for name in (name for name in notifier.buses if name not in names):
            yield ("notify", position, "buses"), _not_defined("bus", name, names)
    for position, mute in enumerate(mutes):
        for key, cause in unknown_in_mute(mute, buses):
            yield ("mute", position, key), cause


def _not_defined(what: str, name: str, known: Sequence[str]) -> str:
    hint = did_you_mean(name, known) or f" Choose from: {', '.join(dict.fromkeys(known))}."
    return f'there is no {what} "{name}".{hint}'

"""One process's part of a site: its buses, their meters, and names that no other part uses."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from harmd.config.meters import MmsMeter, ModbusMeter
from harmd.config.settings import Settings
from harmd.core.errors import InputError

PORT_VARIABLE = "HARMD_WEB__PORT"
HIGHEST_PORT = 65535
_SPELLING = re.compile(r"(?P<pod>[a-z0-9][a-z0-9.-]*-)?(?P<number>[0-9]{1,5})/(?P<count>[0-9]{1,5})")


@dataclass(frozen=True)
class Shard:
    number: int  # from 1
    count: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """From "2/4", or from a StatefulSet's pod, whose ordinals count from 0: "harmd-1/4" is the same."""
        if not (parts := _SPELLING.fullmatch(text.strip())):
            raise InputError(
                f"--shard or HARMD_SHARD is {text!r}: give this shard's number and their count, such as 2/4."
            )
        number, count = int(parts["number"]) + bool(parts["pod"]), int(parts["count"])
        if not 1 <= number <= count:
            raise InputError(
                f"--shard or HARMD_SHARD is {text!r}: there is no shard {number} of {count}. "
                + (
                    "The count must equal the replicas."
                    if parts["pod"]
                    else "The first number runs from 1 to the second."
                )
            )
        return cls(number, count)

    @property
    def name(self) -> str:
        """It leaves out the count, so that a shard keeps its state and its session when that changes."""
        return f"shard-{self.number}"

    def part_of(self, site: Settings) -> Settings:
        """The settings that this shard runs with. They may hold no bus."""
        leaders = _leaders(site)
        buses = tuple(bus for bus in site.buses if shard_of(leaders[bus.name], self.count) == self.number)
        read = {party.meter for bus in buses for party in bus.parties}
        own: dict[str, Any] = {
            "buses": buses,
            "meters": tuple(meter for meter in site.meters if meter.name in read),
            "state_dir": site.state_dir / self.name,
            "web": site.web.model_copy(update={"port": self._port(site.web.port)}),
        }
        if site.mqtt.client_id:
            own["mqtt"] = site.mqtt.model_copy(update={"client_id": f"{site.mqtt.client_id}-{self.name}"})
        if site.influx and site.influx.instance:
            own["influx"] = site.influx.model_copy(update={"instance": f"{site.influx.instance}-{self.name}"})
        return site.model_copy(update=own)

    def _port(self, first: int) -> int:
        """A port from the environment is already this process's own."""
        if not first or any(name.upper() == PORT_VARIABLE and value for name, value in os.environ.items()):
            return first
        if (port := first + self.number - 1) > HIGHEST_PORT:
            raise InputError(
                f"[web] port is {first}, so shard {self.number} would serve on {port}, which is no port. "
                f"Choose a lower one, or set {PORT_VARIABLE} for this shard."
            )
        return port


def shard_of(name: str, count: int) -> int:
    """Lamping and Veach's jump consistent hash: a new last shard takes evenly from the others, and no more.

    It must never change, or an upgrade would part buses from their state.
    """
    key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])
    number = following = 1
    while following <= count:
        number, key = following, (key * 2862933555777941757 + 1) % 2**64
        following = (number << 31) // ((key >> 33) + 1) + 1
    return number


def _leaders(site: Settings) -> dict[str, str]:
    """For each bus, the first by name of those that it is tied to, directly or through others."""
    above = {bus.name: bus.name for bus in site.buses}

    def leader(name: str) -> str:
        while above[name] != name:
            name = above[name]
        return name

    users: dict[tuple[str, str], str] = {}
    for bus, tie in _ties(site):
        first, second = sorted((leader(bus), leader(users.setdefault(tie, bus))))
        above[second] = first
    return {name: leader(name) for name in above}


def _ties(site: Settings) -> Iterator[tuple[str, tuple[str, str]]]:
    """Each bus with what only one process may poll: an RTU line has one master, and a meter few sockets."""
    polled = {meter.name: meter for meter in site.meters if isinstance(meter, ModbusMeter | MmsMeter)}
    for bus in site.buses:
        for party in bus.parties:
            if meter := polled.get(party.meter):
                is_rtu = isinstance(meter, ModbusMeter) and meter.rtu
                yield bus.name, ("line", meter.line) if is_rtu else ("meter", meter.name)

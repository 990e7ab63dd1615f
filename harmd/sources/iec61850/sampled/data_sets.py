"""Which channels of a stream are the three currents and voltages: by 9-2LE, an SCL file or the settings."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from harmd.core.errors import InputError
from harmd.core.wording import did_you_mean
from harmd.sources.iec61850.scl import read_scl

SENSORS = {"current": "TCTR", "voltage": "TVTR"}  # the classes of their logical nodes
USUAL_SCALES = {"current": 0.001, "voltage": 0.01}  # amperes and volts to a count, in 9-2LE and IEC 61869-9


class Member(NamedTuple):
    """A channel of a data set."""

    position: int
    quantity: str | None
    phase: str  # A, B, C or N; empty if it is not known
    scale: float


class DataSet(NamedTuple):
    members: tuple[Member, ...]
    revision: int | None = None
    rate_hz: int | None = None


LIGHT_EDITION = DataSet(
    tuple(
        Member(4 * group + at, quantity, phase, scale)
        for group, (quantity, scale) in enumerate(USUAL_SCALES.items())
        for at, phase in enumerate("ABCN")
    )
)


def chosen_members(data_set: DataSet | None, quantity: str, numbers: Sequence[int]) -> list[Member]:
    """One for each phase that there is. `numbers` count from 1. Raises ValueError.

    Without a `data_set`, the numbers are taken on trust, or else the stream is 9-2LE.
    """
    if numbers and data_set is None:
        return [Member(n - 1, quantity, "ABC"[at], USUAL_SCALES[quantity]) for at, n in enumerate(numbers)]
    own = {m.position + 1: m for m in (data_set or LIGHT_EDITION).members if m.quantity == quantity}
    if strangers := [number for number in numbers if number not in own]:
        raise ValueError(f"channel {strangers[0]} is not a {quantity}. Choose {quantity}s from {list(own)}")
    if numbers:
        return [own[number]._replace(phase="ABC"[at]) for at, number in enumerate(numbers)]
    lines = [member for member in own.values() if member.phase != "N"]
    if len({member.phase for member in lines} - {""}) < len(lines):
        raise ValueError(
            f"channels {list(own)} are {quantity}s, and it is not plain which to take. "
            f"Give those of L1, L2 and L3 as {quantity}s"
        )
    return lines


def described_data_set(path: Path, sv_id: str, nominal_hz: int) -> DataSet:
    """What an SCL file says of a stream. Raises InputError."""
    root = read_scl(path)
    controls = {
        control.get("smvID", ""): (ied, node, control)
        for ied in root.iter("IED")
        for node in ied.iter("LN0")
        for control in node.iter("SampledValueControl")
    }
    if sv_id not in controls:
        hint = did_you_mean(sv_id, list(controls)) or f" It has: {', '.join(controls) or 'none'}."
        raise InputError(f'{path}: it has no SampledValueControl with the smvID "{sv_id}".{hint}')
    ied, node, control = controls[sv_id]
    entries = [
        entry
        for entry in _children(_child(node, "DataSet", name=control.get("datSet", "")), "FCDA")
        if entry.get("daName") != "q"
    ]
    try:
        if not entries:
            raise ValueError("its data set is missing or empty")
        members = [_member(root, ied, entry, position) for position, entry in enumerate(entries)]
        per_second = {"SmpPerPeriod": nominal_hz, "SmpPerSec": 1}.get(control.get("smpMod", "SmpPerPeriod"))
        rate_hz = int(control.get("smpRate", 0)) * (per_second or 0)
        revision = int(control.attrib["confRev"]) if "confRev" in control.attrib else None
    except ValueError as error:
        raise InputError(f'{path}: stream "{sv_id}": {error}. Export the file again from its tool.') from None
    return DataSet(tuple(_phases_by_order(members)), revision, rate_hz or None)


def _member(root: Element, ied: Element, entry: Element, position: int) -> Member:
    quantity = next((name for name, sensor in SENSORS.items() if entry.get("lnClass") == sensor), None)
    if quantity is None:
        return Member(position, None, "", 1)
    names = {key: entry.get(key, "") for key in ("ldInst", "prefix", "lnClass", "lnInst")}
    device = _child(ied, "LDevice", inst=names["ldInst"])
    node = _child(device, "LN", prefix=names["prefix"], lnClass=names["lnClass"], inst=names["lnInst"])
    stated = _scale_factor(root, node, entry.get("doName", ""))
    scale = float(stated) if stated else USUAL_SCALES[quantity]
    if not 0 < scale < math.inf:
        raise ValueError(f"channel {position + 1} has the scaleFactor {stated}")
    wired = (
        part.get("phase", "")
        for part in root.iter("SubEquipment")
        if _child(part, "LNode", iedName=ied.get("name", ""), **names) is not None
    )
    named = re.fullmatch(r"[IU]\d+([ABCN])", names["prefix"])  # as 9-2LE names them: I01ATCTR1
    return Member(
        position, quantity, next((p for p in wired if p in set("ABCN")), named[1] if named else ""), scale
    )


def _scale_factor(root: Element, node: Element | None, name: str) -> str | None:
    """The instance's own, or else its type's."""
    holder = _child(_child(_child(node, "DOI", name=name), "SDI", name="sVC"), "DAI", name="scaleFactor")
    if holder is None or not holder.findtext("Val"):
        holder, key = node, "lnType"
        steps = ("LNodeType", "DO", name), ("DOType", "DA", "sVC"), ("DAType", "BDA", "scaleFactor")
        for kind, tag, part in steps:
            of_type = None if holder is None else _child(root, kind, id=holder.get(key, ""))
            holder, key = _child(of_type, tag, name=part), "type"
    return None if holder is None else holder.findtext("Val")


def _phases_by_order(members: list[Member]) -> list[Member]:
    """Three or four channels of a quantity that name no phase are A, B, C and N."""
    for quantity in SENSORS:
        own = [member for member in members if member.quantity == quantity]
        if len(own) in (3, 4) and not any(member.phase for member in own):
            for member, phase in zip(own, "ABCN", strict=False):
                members[member.position] = member._replace(phase=phase)
    return members


def _children(parent: Element | None, tag: str) -> list[Element]:
    return [] if parent is None else list(parent.iter(tag))


def _child(parent: Element | None, tag: str, **wanted: str) -> Element | None:
    fitting = (e for e in _children(parent, tag) if all(e.get(k, "") == v for k, v in wanted.items()))
    return next(fitting, None)

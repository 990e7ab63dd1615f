"""Finds the logical nodes that hold harmonics, by browsing a device or from its SCL file.

The names are those of IEC 61850-7-4 (nodes and their objects) and 7-3 (the objects' members).
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from harmd.core.errors import InputError
from harmd.sources.iec61850.library import MmsLink, Tree
from harmd.sources.iec61850.scl import read_scl


class NodeClass(NamedTuple):
    """Its objects for V, I, P and Q by order, and the node beside it with those for the rms of V and I."""

    harmonics: tuple[str, str, str, str]
    rms_class: str
    rms: tuple[str, str]


WYE = NodeClass(("HPhV", "HA", "HW", "HVAr"), "MMXU", ("PhV", "A"))
DELTA = NodeClass(("HPPV", "HA", "", ""), "MMXU", ("PPV", "A"))  # harmd has no use for its P and Q
ONE_PHASE = NodeClass(("HaVol", "HaAmp", "HaWatt", "HaVolAmpr"), "MMXN", ("Vol", "Amp"))
OBJECTS = tuple(dict.fromkeys(name for kind in (WYE, DELTA, ONE_PHASE) for name in kind.harmonics if name))
ARRAYS = (("phsAHar", "phsBHar", "phsCHar"), ("phsABHar", "phsBCHar", "phsCAHar"), ("har",))  # from L1

# Values of ClcMth
RMS_FUNDAMENTAL, MEAN = 4, 7
METHODS = ("UNSPECIFIED", "TRUE_RMS", "PEAK_FUNDAMENTAL", "RMS_FUNDAMENTAL", "MIN", "MAX", "AVG")  # from 1
PRESENT_VALUES = (0, 1, 2, RMS_FUNDAMENTAL)  # 0 if it is not stated
DEEPEST = 6  # object, element, cVal, mag, f; a file's types may refer to each other in a ring


@dataclass(frozen=True, slots=True)
class HarmonicNode:
    """An MHAI or MHAN."""

    reference: str  # such as PQLD0/MHAI1
    shapes: Mapping[str, Tree]  # of the measurands of those OBJECTS that it has
    method: int = 0  # its ClcMth

    def arrays(self, name: str) -> list[str]:
        """Those of one object, from L1 up to the first phase that has none."""
        shape, found = self.shapes.get(name) or {}, []
        for member in next((phases for phases in ARRAYS if phases[0] in shape), ()):
            if not isinstance(shape.get(member), list):
                break
            found.append(member)
        return found

    @property
    def kind(self) -> NodeClass | None:
        """None if it lacks the arrays of the voltage or of the current."""
        kinds = (WYE, DELTA, ONE_PHASE)
        return next((kind for kind in kinds if all(map(self.arrays, kind.harmonics[:2]))), None)

    @property
    def lack(self) -> str:
        """Why harmd cannot use it, or ""."""
        if self.kind is None:
            if held := [name for name in OBJECTS if self.arrays(name)]:
                return f"has harmonic arrays only in {', '.join(held)}, and harmd needs voltage and current"
            return "has no harmonic arrays"
        if self.method not in (*PRESENT_VALUES, MEAN):
            return f"holds a statistic such as the maximum (ClcMth {self.method}), not readings"
        return ""


def choose(nodes: Sequence[HarmonicNode], reference: str | None, place: str) -> HarmonicNode:
    """The one of that name, or else the only one that will do. Raises InputError."""
    usable = [node for node in nodes if not node.lack]
    listed = ", ".join(f'"{node.reference}"' for node in usable)
    if named := [node for node in nodes if node.reference == reference]:
        if not named[0].lack:
            return named[0]
        if usable:
            raise InputError(f"{place}: {reference} {named[0].lack}. Set node to one of {listed}")
    if not usable:
        lacks = "; ".join(f"{node.reference} {node.lack}" for node in nodes) or "it has no MHAI or MHAN node"
        raise InputError(
            f"{place} gives no voltage and current by order over MMS: {lacks}. "
            "Read the device by Modbus or Sampled Values, if it has those"
        )
    if reference is not None:
        raise InputError(f'{place} has no node "{reference}". Set node to one of {listed}')
    first, *others = [node for node in usable if node.method != MEAN] or usable
    if others:
        raise InputError(f"{place} has several nodes with harmonics. Set node to one of {listed}")
    return first


def as_installed(reference: str | None, nodes: Sequence[HarmonicNode]) -> str | None:
    """An .icd file calls its device TEMPLATE, which stands for the name that it is given on site."""
    if reference is None or (rest := reference.removeprefix("TEMPLATE")) == reference:
        return reference
    matches = [node.reference for node in nodes if node.reference.endswith(rest)]
    return matches[0] if len(matches) == 1 else reference


# From the device


def browse(link: MmsLink) -> list[HarmonicNode]:
    devices = link.logical_devices()
    return [ask_for(link, name) for device in devices for name in nodes_of_class(link, device, "MHA[IN]")]


def nodes_of_class(link: MmsLink, device: str, pattern: str) -> list[str]:
    names = {name.partition("$")[0] for name in link.names(device)}
    return [f"{device}/{name}" for name in sorted(names) if re.search(rf"{pattern}\d+$", name)]


def ask_for(link: MmsLink, reference: str) -> HarmonicNode:
    """One that the device lacks has no arrays."""
    shapes = {name: shape for name in OBJECTS if (shape := link.shape(f"{reference}$MX${name}"))}
    return HarmonicNode(reference, shapes, method_of(link, reference))


def method_of(link: MmsLink, reference: str) -> int:
    name = f"{reference}$SP$ClcMth"
    return int(link.read([name])[0].get("setVal") or 0) if link.shape(name) else 0


# From a file


def nodes_in_scl(path: Path, host: str | None = None) -> list[HarmonicNode]:
    """Those of the device at `host`, if the file gives any device that address. Raises InputError."""
    root = read_scl(path)
    types = {(kind.tag, kind.get("id")): kind for kind in root.iterfind("DataTypeTemplates/*")}
    addressed = {
        point.get("iedName")
        for point in root.iter("ConnectedAP")
        if any((ip.text or "").strip() == host for ip in point.iterfind("Address/P[@type='IP']"))
    }
    return [
        _described(reference, node, types)
        for ied in root.iterfind("IED")
        if not addressed or ied.get("name") in addressed
        for reference, node in _harmonic_nodes(ied)
    ]


def _harmonic_nodes(ied: Element) -> Iterator[tuple[str, Element]]:
    for device in ied.iter("LDevice"):
        name = device.get("ldName") or ied.get("name", "") + device.get("inst", "")
        for node in device.iterfind("LN"):
            if node.get("lnClass") in ("MHAI", "MHAN"):
                yield f"{name}/{node.get('prefix', '')}{node.get('lnClass')}{node.get('inst', '')}", node


def _described(
    reference: str, node: Element, types: Mapping[tuple[str, str | None], Element]
) -> HarmonicNode:
    def shape(member: Element, depth: int) -> Tree:
        kind = types.get(("DOType" if member.tag in ("DO", "SDO") else "DAType", member.get("type")))
        inner = None
        if kind is not None and depth < DEEPEST:
            parts = (part for part in kind if part.tag in ("SDO", "BDA") or part.get("fc") == "MX")
            inner = {part.get("name"): shape(part, depth + 1) for part in parts}
        return inner if member.get("count", "0") == "0" else [inner]  # a count may be a name, as maxPts

    objects = types.get(("LNodeType", node.get("lnType")), Element("LNodeType"))
    shapes = {part.get("name", ""): shape(part, 0) for part in objects if part.get("name") in OBJECTS}
    method = node.findtext("DOI[@name='ClcMth']/DAI[@name='setVal']/Val", "").strip()
    return HarmonicNode(reference, shapes, METHODS.index(method) + 1 if method in METHODS else 0)

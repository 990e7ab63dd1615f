"""Takes one sound reading from one MHAI or MHAN node.

The voltage and current come in one request, so that they are of one refresh. Where that does not fit the
device's largest PDU they come an array at a time, and the first is read again to see that it has not moved.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmd.config.angles import AngleConvention
from harmd.config.meters import MmsMeter
from harmd.core.arrays import Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER, Flag, Frames
from harmd.sources.angles import from_convention, given_phasors, is_reference
from harmd.sources.contract import EARLIEST_S, LATEST_S
from harmd.sources.iec61850 import mms_nodes
from harmd.sources.iec61850.library import MmsLink, Tree, UtcTime
from harmd.sources.iec61850.mms_nodes import DELTA, ONE_PHASE, WYE, HarmonicNode, NodeClass
from harmd.sources.iec61850.mms_values import (
    ABSOLUTE,
    BAD_BITS,
    BAD_QUALITY,
    HarmonicObject,
    UnclearArray,
    measurand,
)
from harmd.sources.modbus.link import PollError
from harmd.sources.modbus.reader import FROZEN_S, LEAST_LIVE_V, TRIES

SETTINGS_KEEP_S = 60  # units and scaling change only when someone sets up the device
ONE_REFRESH_S = 0.1  # half of IEC 61000-4-7's window: stamps that are further apart are of two windows
CLOCK_FAILURE, NOT_SYNCHRONISED = 0x40, 0x20  # bits of TimeQuality
POWER_MISMATCH = 0.2  # between the fundamental's |P + jQ| and V I: a slip of units, not a meter's error
RMS_MEMBERS = {"PPV": ("phsAB", "phsBC", "phsCA"), "PhV": ("phsA", "phsB", "phsC")}
RMS_MEMBERS["A"] = RMS_MEMBERS["PhV"]


@dataclass
class _Request:
    """What is asked of the device, as learnt from it on one connection."""

    connection: int
    node: HarmonicNode
    kind: NodeClass
    arrays: dict[str, list[str]]  # by object: V, I, and perhaps P and Q
    settings: dict[str, Tree]  # by object
    settings_at: float = -math.inf  # on the monotonic clock
    rms_node: str | None = None  # once the arrays have proved to be ratios
    rms_is_fundamental: bool = False
    is_split: bool = False

    @property
    def names(self) -> list[str]:
        names = [
            f"{self.node.reference}$MX${name}${member}"
            for name in self.arrays
            for member in self.members(name)
        ]
        return names + [f"{self.rms_node}$MX${name}" for name in self.kind.rms if self.rms_node]

    def members(self, name: str) -> list[str]:
        return self.arrays[name] + [member for member in ("q", "t") if member in self.node.shapes[name]]


class NodeReader:
    """Knows a meter's node, and which of its readings was seen last. It blocks."""

    def __init__(self, meter: MmsMeter, phases: int | None = None) -> None:
        """Raises InputError if the meter's SCL file has no node for it."""
        self.meter, self._phases, self._reference = meter, phases, meter.node
        if meter.scl:
            nodes = mms_nodes.nodes_in_scl(meter.scl, meter.host)
            self._reference = mms_nodes.choose(nodes, meter.node, str(meter.scl)).reference
        self._request: _Request | None = None
        self._place: tuple[int, int] | None = None  # of the fundamental in an array, and the step
        self._mark: UtcTime | None = None
        self._values, self._changed, self._was_torn = b"", 0.0, False  # the last reading's

    def reads_like(self, other: "NodeReader") -> bool:
        return (self.meter, self._phases, self._reference) == (other.meter, other._phases, other._reference)

    def take_over_from(self, earlier: "NodeReader") -> None:
        """So that a change of settings does not give the last reading again."""
        self._mark = earlier._mark

    @property
    def nominal_hz(self) -> float | None:
        """As the device states it, once it has been read."""
        stated = self._request and self._request.settings.get(self._request.kind.harmonics[0], {})
        return (stated or {}).get("frequency") or None

    def read(self, link: MmsLink, tick: float | None = None) -> Frames | None:
        """None if the device has nothing new. Raises PollError."""
        link.connect()
        try:
            if self._request is None or self._request.connection != link.connections:
                self._request, self._place = self._learn(link), None
            return self._read(link, self._request, tick)
        except InputError as error:
            raise PollError("model", str(error)) from None
        except (AttributeError, TypeError, KeyError) as error:
            raise PollError(
                "model", f"the harmonics of {link.line} are not laid out as in IEC 61850-7-3 ({error!r})"
            ) from None

    def _learn(self, link: MmsLink) -> _Request:
        node = mms_nodes.ask_for(link, self._reference) if self._reference else None
        if node is None or node.lack:
            nodes = mms_nodes.browse(link)
            node = mms_nodes.choose(nodes, mms_nodes.as_installed(self._reference, nodes), link.line)
        kind = DELTA if self.meter.line_to_line else WYE if node.kind is DELTA else node.kind
        assert kind is not None
        if not node.arrays(kind.harmonics[0]):
            way_out = "remove line_to_line" if kind is DELTA else "set line_to_line = true for its HPPV"
            raise InputError(f"{node.reference} has no {kind.harmonics[0]}; {way_out}")
        has_powers = all(map(node.arrays, kind.harmonics[2:]))
        names = kind.harmonics[: 4 if has_powers else 2]
        return _Request(link.connections, node, kind, {n: node.arrays(n)[: self._phases] for n in names}, {})

    def _read(self, link: MmsLink, request: _Request, tick: float | None) -> Frames | None:
        if time.monotonic() - request.settings_at > SETTINGS_KEEP_S:
            self._read_settings(link, request)
        now = time.time()
        for _ in range(TRIES):
            objects, totals, is_torn = self._fetch(link, request)
            if not is_torn:
                break
        _refuse_bad_quality(objects[:2], request)
        self._place = objects[0].fundamental_place() or self._place or self._usual_place(objects[0], request)
        first, step = self._place
        highest = min((each.numbers.shape[1] - 1 - first) // step + 1 for each in objects[:2])
        orders = np.array(sorted({1, *(self.meter.orders or range(1, min(highest, HIGHEST_ORDER) + 1))}))
        if orders[-1] > highest:
            raise InputError(f"{request.node.reference} has no order {orders[-1]}; take it out of orders")
        # The orders that are not wanted count too, in a total rms.
        objects = [each.at(first + step * np.arange(highest)) for each in objects]
        rms = self._absolute(objects, totals, request)
        if rms is None:
            self._find_rms_node(link, request)
            return self._read(link, request, tick)
        is_timely = tick is not None and abs(now - tick) < self.meter.interval_s / 2
        stamp = self._time_if_new(objects, rms, is_torn, tick if tick is not None and is_timely else now)
        if stamp is None:
            return None
        frames = self._frames(objects, rms, stamp, Flag.TORN if is_torn else 0)
        power = None if frames.power is None else frames.power[..., orders - 1]
        voltage, current = frames.voltage[..., orders - 1], frames.current[..., orders - 1]
        return replace(frames, orders=orders, voltage=voltage, current=current, power=power)

    def _read_settings(self, link: MmsLink, request: _Request) -> None:
        """A member at a time where need be, as the units of every element may not fit one PDU."""
        places = {name: f"{request.node.reference}$CF${name}" for name in request.arrays}
        if request.rms_node:
            places |= {name: f"{request.rms_node}$CF${name}" for name in request.kind.rms}
        for name, place in places.items():
            members = list(link.shape(place))
            names = [f"{place}${member}" for member in members]
            values = _read_together(link, names) or _read_apart(link, names)
            request.settings[name] = dict(zip(members, values, strict=True))
        request.settings_at = time.monotonic()

    def _fetch(self, link: MmsLink, request: _Request) -> tuple[list[HarmonicObject], list[Tree], bool]:
        """The objects, the rms node's measurands if they are needed, and whether they are torn."""
        names = request.names
        values = None if request.is_split else _read_together(link, names)
        request.is_split, is_torn = values is None, False
        if values is None:
            *values, again = _read_apart(link, [*names, names[0]])
            is_torn = repr(again) != repr(values[0])  # as a NaN is unequal to itself
        rest = iter(values)
        objects = [
            HarmonicObject.of(arrays, {m: next(rest) for m in request.members(name)}, request.settings[name])
            for name, arrays in request.arrays.items()
        ]
        stamps = [stamp.seconds for each in objects[:2] if not each.is_instant for stamp in each.times]
        return objects, list(rest), is_torn or bool(stamps and max(stamps) - min(stamps) > ONE_REFRESH_S)

    def _usual_place(self, voltage: HarmonicObject, request: _Request) -> tuple[int, int]:
        """Where no element stands out: on a dead bus, or among ratios that leave the fundamental out."""
        is_relative = self.meter.holds not in (None, "absolute") or (
            voltage.settings.get("hvRef", ABSOLUTE) != ABSOLUTE
        )
        if is_relative or not (voltage.numbers[:, :2] > 0).any():
            return 1, 1
        raise PollError(
            "implausible",
            f"no element of the voltage of {request.node.reference} stands out as its fundamental. Unless "
            'the bus is dead, the harmonics may be ratios; if so, set holds = "percent" or "per-unit"',
        )

    def _absolute(
        self, objects: Sequence[HarmonicObject], totals: Sequence[Tree], request: _Request
    ) -> Reals | None:
        """[V and I, phase, order]. None if that needs the rms node, which is not read yet."""
        rms = np.full(
            (2, max(len(each.numbers) for each in objects[:2]), objects[0].numbers.shape[1]), np.nan
        )
        for row, (each, name) in enumerate(zip(objects, request.kind.rms, strict=False)):
            total = _totals(totals[row], name, request)[: len(each.numbers)] if totals else None
            try:
                values = each.absolute(self.meter.holds, total, request.rms_is_fundamental)
            except UnclearArray as error:
                place = f"{request.node.reference}.{request.kind.harmonics[row]}"
                raise InputError(f'{place}: {error}; set holds = "percent" or "per-unit"') from None
            if values is None:
                return None
            rms[row, : len(values)] = values
        if (rms < 0).any():
            raise PollError("implausible", f"an rms value of {request.node.reference} is negative")
        return rms

    def _find_rms_node(self, link: MmsLink, request: _Request) -> None:
        kind, reference = request.kind, request.node.reference
        beside = mms_nodes.nodes_of_class(link, reference.partition("/")[0], kind.rms_class)
        methods = {
            name: method
            for name in ([self.meter.rms_node] if self.meter.rms_node else beside)
            if all(link.shape(f"{name}$MX${each}") for each in kind.rms)
            and (method := mms_nodes.method_of(link, name)) in (*mms_nodes.PRESENT_VALUES, mms_nodes.MEAN)
            and (self.meter.rms_node or (method == mms_nodes.MEAN) == (request.node.method == mms_nodes.MEAN))
        }
        if len(methods) != 1:
            raise InputError(
                f"{reference} gives ratios, which need the rms values {' and '.join(kind.rms)} of the same "
                f"circuit. Set rms_node to the {kind.rms_class} that has them"
                + (f"; beside it are {', '.join(beside)}" if beside else "")
            )
        ((request.rms_node, method),) = methods.items()
        request.rms_is_fundamental, request.settings_at = method == mms_nodes.RMS_FUNDAMENTAL, -math.inf

    def _time_if_new(
        self, objects: Sequence[HarmonicObject], rms: Reals, is_torn: bool, host_time: float
    ) -> float | None:
        """An element's `t` is that of its last change, so the latest of them dates the reading."""
        mark = max((each.latest for each in objects[:2] if each.latest), default=None)
        is_set = (
            mark is not None and EARLIEST_S < mark.seconds < LATEST_S and not mark.quality & CLOCK_FAILURE
        )
        if self.meter.keeps_own_time and not is_set:
            raise PollError(
                "clock",
                'its time stamps are unset, or its clock has failed; set its clock, or clock = "host"',
            )
        is_trusted = mark is not None and is_set and not mark.quality & NOT_SYNCHRONISED
        uses_mark = self.meter.keeps_own_time or (
            self.meter.clock is None and is_trusted and not objects[0].is_instant
        )
        values, now = rms.tobytes(), time.monotonic()
        is_changed, is_marked = values != self._values, mark != self._mark
        follows_whole = bool(self._values) and not self._was_torn
        self._values, self._mark, self._was_torn = values, mark, is_torn
        is_dead = not (rms[0] >= LEAST_LIVE_V).any()  # only a dead bus truly stands still
        if is_changed or is_dead:
            self._changed = now
        elif is_marked and now - self._changed > FROZEN_S:
            raise PollError(
                "frozen",
                f"no voltage or current has changed in over {FROZEN_S:g} s; check that it is measuring",
            )
        if mark is None or not uses_mark:
            return host_time if is_changed or is_marked or is_dead else None
        if is_changed and not is_marked and follows_whole:
            raise PollError("clock", 'its values change while their time stamps do not; set clock = "host"')
        return round(mark.seconds, 6) if is_marked else None

    def _frames(self, objects: Sequence[HarmonicObject], rms: Reals, stamp: float, flags: int) -> Frames:
        """With all that the device fills in. The meter's own angle convention is applied with its ratios."""
        place = self.meter.name, [stamp], np.arange(1, rms.shape[2] + 1)
        voltage, current, *powers = objects
        degrees = np.array([_phases_like(each.degrees, rms[0]) for each in (voltage, current)])
        given = given_phasors(rms, degrees, self.meter)
        phasors = Frames.from_phasors(*place, given[:1], given[1:], [flags])
        has_angles = current.has_angles and (voltage.has_angles or self.meter.angle_reference == "same-order")
        if has_angles and self.meter.angle_reference:
            return phasors
        zero, other = voltage.settings.get("angRef"), current.settings.get("angRef")
        if has_angles and zero is not None and zero == other and not is_reference(degrees[0, 1:, 0]):
            return from_convention(phasors, AngleConvention(angle_reference="common"))
        power = _power(powers, rms)
        # Whatever zero V and I share drops out of V I*. A current that is its own zero shares none.
        if power is None and zero == other and np.abs(np.nan_to_num(degrees[1, :, 0])).any():
            power = given[0] * given[1].conj()
            if not has_angles:
                power[:, 1:] = complex(np.nan, np.nan)
        return Frames.from_magnitudes(
            *place, rms[:1], rms[1:], None if power is None else power[None], [flags]
        )


def _read_together(link: MmsLink, names: Sequence[str]) -> list[Tree] | None:
    """None if the device refuses, as it does when the reply would not fit its largest PDU."""
    try:
        return link.read(names) if names else []
    except PollError as error:
        if error.reason != "refused":
            raise
        return None


def _read_apart(link: MmsLink, names: Sequence[str]) -> list[Tree]:
    values = []
    for name in names:
        if (value := _read_together(link, [name])) is None:
            raise PollError("refused", f"{link.line} refuses {name}; raise the device's largest MMS PDU")
        values += value
    return values


def _refuse_bad_quality(objects: Sequence[HarmonicObject], request: _Request) -> None:
    for name, each in zip(request.arrays, objects, strict=False):
        if np.isnan(each.numbers[:, 1:]).all():
            marks = " and ".join(word for bits, word in BAD_QUALITY.items() if each.bad_bits & bits)
            raise PollError(
                "quality",
                f"every value of {request.node.reference}.{name} is {marks or 'empty'}; check the device's "
                "mode and health",
            )


def _totals(measured: Tree, name: str, request: _Request) -> Reals:
    """[phase]: the rms values of one object of the rms node."""
    settings, totals = request.settings[name], []
    parts = [(measured, settings)]
    if request.kind is not ONE_PHASE:
        parts = [(measured.get(member, {}), settings.get(member, {})) for member in RMS_MEMBERS[name]]
    for element, its_settings in parts:
        number, multiplier, _ = measurand(element, its_settings)
        totals.append(math.nan if element.get("q", 0) & BAD_BITS else number * multiplier)
    return np.array(totals)


def _phases_like(values: Reals, model: Reals) -> Reals:
    padding = ((0, max(len(model) - len(values), 0)), (0, 0))
    return np.pad(values[: len(model)], padding, constant_values=np.nan)


def _power(objects: Sequence[HarmonicObject], rms: Reals) -> Phasors | None:
    """P + jQ, as far as it is filled in, and only if the fundamental's agrees with V and I."""
    if not objects or any(each.settings.get("hvRef", ABSOLUTE) != ABSOLUTE for each in objects):
        return None
    p_w, q_var = (_phases_like(each.scaled, rms[0]) for each in objects)
    power, apparent = p_w + 1j * q_var, rms[0] * rms[1]
    if (np.abs(np.abs(power) - apparent) > POWER_MISMATCH * apparent)[:, 0].any():
        return None
    if (apparent[:, 1:] > 0).any() and not all((np.abs(part[:, 1:]) > 0).any() for part in (p_w, q_var)):
        power[:, 1:] = complex(np.nan, np.nan)
    return power

"""From messages to frames. They are parsed one by one, and become arrays for many meters at once.

On a large site a batch holds one message of each meter, and most of numpy's cost is per call.
"""

from collections.abc import Iterable, Iterator
from itertools import compress, groupby
from typing import NamedTuple

import msgspec
import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.frames import HIGHEST_ORDER, Detail, Flag, Frames, polar
from harmd.sources.mqtt.payload import Parser, Reading
from harmd.sources.values import LARGEST_VALUE


class Messages(NamedTuple):
    """One meter's, in the order of their arrival."""

    meter: str
    payloads: Iterable[bytes]
    parse: Parser


class Fault(NamedTuple):
    meter: str
    detail: str


def decode(waiting: Iterable[Messages]) -> tuple[list[Frames], list[Fault]]:
    """The good readings in order, in as few batches as can be; and what is wrong with each of the rest."""
    batches: list[Frames] = []
    faults: list[Fault] = []
    for _, run in groupby(_parse_each(waiting, faults), key=lambda parsed: parsed[1].layout):
        meters, readings = zip(*run, strict=True)
        batches += _assemble(meters, readings, faults)
    return batches, faults


def _parse_each(waiting: Iterable[Messages], faults: list[Fault]) -> Iterator[tuple[str, Reading]]:
    for meter, payloads, parse in waiting:
        for payload in payloads:
            try:
                for reading in parse(payload):
                    if isinstance(reading, str):
                        faults.append(Fault(meter, reading))
                    else:
                        yield meter, reading
            except (ValueError, msgspec.DecodeError, RecursionError) as error:
                faults.append(Fault(meter, str(error)))


def _assemble(meters: tuple[str, ...], run: tuple[Reading, ...], faults: list[Fault]) -> Iterator[Frames]:
    """Each meter's batch, from readings of one layout. Orders are sorted; DC and those above 50 go."""
    detail, phases, listed = run[0].layout
    orders = sorted(order for order in listed if 1 <= order <= HIGHEST_ORDER)
    if not orders or len(set(orders)) < len(orders):
        fault = f"orders must hold some of 1 to {HIGHEST_ORDER}, with none repeated"
        faults += [Fault(meter, fault) for meter in meters]
        return
    values = np.array([reading.values for reading in run], np.float64)
    values = values.reshape(len(run), -1, phases, len(listed))
    if orders != listed:
        values = values[..., [listed.index(order) for order in orders]]
    time = np.array([reading.time for reading in run], np.float64)
    flags = np.array([Flag.EVENT if reading.flagged else 0 for reading in run], np.int64)
    wrong = np.abs(values) > LARGEST_VALUE
    wrong[:, :2] |= values[:, :2] < 0
    if wrong.any():
        good = np.logical_not(wrong.any(axis=(1, 2, 3)))
        fault = "an rms value is negative, or a value is absurdly large"
        faults += [Fault(meter, fault) for meter in compress(meters, ~good)]
        meters, values, time, flags = tuple(compress(meters, good)), values[good], time[good], flags[good]
    ascending, (both, powers) = np.array(orders, np.int64), _complex(values, detail)
    for meter, own in _spans(meters):
        power = None if powers is None else powers[own]
        yield Frames(meter, time[own], ascending, both[own, 0], both[own, 1], flags[own], detail, power)


def _complex(values: Reals, detail: Detail) -> tuple[Phasors, Phasors | None]:
    """Voltage and current along axis 1, and the power if there is any."""
    rms, rest = values[:, :2], values[:, 2:]
    if detail is Detail.PHASORS:
        return polar(rms, np.where(rms == 0, 0, rest)), None  # zero needs no angle
    return rms.astype(np.complex128), rest[:, 0] + 1j * rest[:, 1] if detail is Detail.POWERS else None


def _spans(meters: Iterable[str]) -> Iterator[tuple[str, slice]]:
    stop = 0
    for meter, same in groupby(meters):
        start, stop = stop, stop + len(list(same))
        yield meter, slice(start, stop)

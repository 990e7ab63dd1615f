"""Offers simulated readings as one IEC 61850 device, with an Edition 2 MHAI node for each meter."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from harmd.core.arrays import Phasors
from harmd.core.errors import RunError
from harmd.core.frames import Detail, Frames
from harmd.simulator.substation import Substation
from harmd.sources.iec61850.library import Tree, UtcTime, mms_server
from harmd.sources.iec61850.mms_nodes import ARRAYS
from harmd.sources.iec61850.mms_values import ABSOLUTE

INVALID = 0b10  # of Quality
AGAINST_VA = 0  # of angRef


def node_references(substation: Substation) -> dict[str, str]:
    return {meter.name: f"harmdLD0/MHAI{number}" for number, meter in enumerate(substation.meters, 1)}


@contextmanager
def serve_nodes(substation: Substation, host: str, port: int) -> Iterator[Callable[[Frames], None]]:
    """Gives a function that shows a batch's last reading in its meter's node. Until then, all is invalid."""
    references = node_references(substation)
    blank = np.full((2, substation.bus.phases, max(substation.orders) + 1), np.nan, np.complex128)

    def show(frames: Frames) -> None:
        values = blank.copy()
        values[..., frames.orders] = frames.voltage[-1], frames.current[-1]
        node = _mhai(values, frames.time[-1], substation.frequency_hz, frames.detail is Detail.PHASORS)
        refresh(references[frames.meter], node)

    with ExitStack() as stack:
        nodes = dict.fromkeys(references.values(), _mhai(blank, 0, substation.frequency_hz, False))
        try:
            refresh = stack.enter_context(mms_server(host, port, nodes))
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"cannot serve MMS on {host}:{port}: {getattr(error, 'strerror', error)}. "
                "Choose another --mms-port, or an IPv4 --host."
            ) from None
        yield show


def _mhai(values: Phasors, time: float, frequency_hz: float, has_angles: bool) -> Tree:
    """From [V and I, phase, element]."""

    def element(value: complex) -> Tree:
        number = 0j if np.isnan(value) else value
        degrees = float(np.angle(number, deg=True)) if has_angles else 0.0
        vector = {"mag": {"f": abs(number)}, "ang": {"f": degrees}}
        return {"cVal": vector, "q": INVALID if np.isnan(value) else 0, "t": UtcTime(float(time))}

    measured = {
        name: {array: list(map(element, row)) for array, row in zip(ARRAYS[0], rows, strict=False)}
        for name, rows in zip(("HPhV", "HA"), values.tolist(), strict=True)
    }
    settings = {
        "numHar": values.shape[2],
        "frequency": float(frequency_hz),
        "hvRef": ABSOLUTE,
        "angRef": AGAINST_VA,
    }
    return {"MX": measured, "CF": dict.fromkeys(measured, settings)}

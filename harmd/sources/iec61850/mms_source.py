"""Polls the meters of one IEC 61850 device over MMS, or looks once at what an address offers."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

from harmd.config.meters import MmsMeter
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.sources.contract import Inlet, ticks
from harmd.sources.iec61850 import library
from harmd.sources.iec61850.library import MmsLink
from harmd.sources.iec61850.mms_nodes import HarmonicNode, browse, choose
from harmd.sources.iec61850.mms_reader import NodeReader
from harmd.sources.modbus.link import PollError
from harmd.sources.modbus.source import FIRST_RETRY_S, LONGEST_RETRY_S

T = TypeVar("T")

DEVICE_FAULTS = ("unreachable", "timeout", "model", "refused")  # not of one reading: they last until mended


class _LinkThread:
    """A link on a thread of its own, so that a hung device holds up nothing else."""

    def __init__(self, meter: MmsMeter) -> None:
        self.link = MmsLink(meter.host, meter.port, meter.timeout_s)
        self._thread = ThreadPoolExecutor(1, f"mms {meter.line}")

    async def call(self, work: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, self.link, *arguments)

    def close(self) -> None:
        self.link.close()
        self._thread.submit(self.link.close)  # a connection that was still being made
        self._thread.shutdown(wait=False)


class MmsSource:
    """A device has few connections to give, so its meters share one. Each has a task of its own."""

    def __init__(self, readers: Sequence[NodeReader]) -> None:
        library.require()
        self.name = f"iec61850 {readers[0].meter.line}"
        self._readers = readers
        self._faults: dict[NodeReader, str] = {}
        self._changed = asyncio.Event()

    @property
    def _most_patient(self) -> MmsMeter:
        return max((reader.meter for reader in self._readers), key=lambda meter: meter.timeout_s)

    def adapt_to(self, wanted: "MmsSource") -> bool:
        """The connection stays, and so does the task of each meter that is as it was."""
        if wanted._most_patient.timeout_s != self._most_patient.timeout_s:
            return False
        earlier = {reader.meter.name: reader for reader in self._readers}
        for reader in wanted._readers:
            reader.take_over_from(earlier.get(reader.meter.name, reader))
        self._readers = [next(filter(new.reads_like, self._readers), new) for new in wanted._readers]
        self._changed.set()
        return True

    async def run(self, inlet: Inlet) -> None:
        polls: dict[NodeReader, asyncio.Task[None]] = {}
        try:
            with closing(_LinkThread(self._most_patient)) as thread:
                async with asyncio.TaskGroup() as tasks:
                    while True:
                        self._changed.clear()
                        for reader in polls.keys() - self._readers:
                            polls.pop(reader).cancel()
                            self._report(inlet, reader, "")
                        for reader in self._readers:
                            if reader not in polls:
                                polls[reader] = tasks.create_task(self._poll(reader, thread, inlet))
                        await self._changed.wait()
        finally:
            self._faults.clear()
            inlet.report(self.name, "")

    async def _poll(self, reader: NodeReader, thread: _LinkThread, inlet: Inlet) -> None:
        retry_s = FIRST_RETRY_S
        async for tick in ticks(reader.meter.interval_s):
            await inlet.room()
            try:
                frames = await thread.call(reader.read, tick)
            except PollError as error:
                inlet.refuse(reader.meter.name, error.reason, str(error))
                self._report(inlet, reader, str(error) if error.reason in DEVICE_FAULTS else "")
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
                continue
            self._report(inlet, reader, "")
            retry_s = FIRST_RETRY_S
            if frames is not None:
                inlet.accept(frames)

    def _report(self, inlet: Inlet, reader: NodeReader, fault: str) -> None:
        self._faults[reader] = fault
        self._faults = {each: its_fault for each, its_fault in self._faults.items() if its_fault}
        inlet.report(self.name, "; ".join(dict.fromkeys(self._faults.values())))


@dataclass(frozen=True, slots=True)
class MmsOffer:
    """What a device that speaks MMS has for one meter."""

    nodes: list[HarmonicNode]  # every MHAI and MHAN; those with no `lack` will do
    node: str | None = None  # the one that was read
    reading: Frames | None = None  # before the meter's ratios and angle convention are applied
    nominal_hz: float | None = None
    fault: str = ""  # why there is no reading


async def probe(meter: MmsMeter) -> MmsOffer:
    """Browses the device, and takes one reading of the meter's node, or of the only one.

    Raises PollError if the address does not speak MMS, and InputError if the extra is not installed.
    """
    library.require()
    with closing(_LinkThread(meter)) as thread:
        return await thread.call(_offer, meter)


def _offer(link: MmsLink, meter: MmsMeter) -> MmsOffer:
    link.connect()
    nodes: list[HarmonicNode] = []
    try:
        nodes = browse(link)
        reference = choose(nodes, meter.node, link.line).reference
        reader = NodeReader(meter.model_copy(update={"node": reference, "scl": None}))
        return MmsOffer(nodes, reference, reader.read(link), reader.nominal_hz)
    except (InputError, PollError) as error:
        return MmsOffer(nodes, fault=str(error))

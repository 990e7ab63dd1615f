"""Messages that have been received, but not yet handed to the engine."""

import asyncio
from collections import defaultdict, deque

from harmd.sources.inlet import Inlet
from harmd.sources.mqtt.payload import decode_many

GATHER_S = 0.02  # messages this close together are decoded together, which costs far less
BATCH_BYTES = 1_000_000  # about 10 ms of decoding, so that other tasks are not kept waiting
OVERHEAD_BYTES = 100  # of holding a message, however short


class Backlog:
    """First in, first out across all meters, so that none runs ahead of the others. Its size is bounded."""

    def __init__(self, inlet: Inlet, limit_bytes: float) -> None:
        self._inlet, self._limit_bytes = inlet, limit_bytes
        self._messages: deque[tuple[str, bytes]] = deque()
        self._bytes = 0
        self._waiting = asyncio.Event()

    def add(self, meter: str, payload: bytes) -> None:
        size = len(payload) + OVERHEAD_BYTES
        if self._bytes + size > self._limit_bytes:
            detail = "messages come faster than they can be used; slow the publisher or raise mqtt.backlog_mb"
            self._inlet.refuse(meter, "overflow", detail)
            return
        self._messages.append((meter, payload))
        self._bytes += size
        self._waiting.set()

    async def deliver(self) -> None:
        """Hand messages over for ever, as the engine has room."""
        while True:
            await self._waiting.wait()
            await asyncio.sleep(GATHER_S if self._bytes < BATCH_BYTES else 0)
            await self._inlet.room()
            self._deliver_batch()

    def flush(self) -> None:
        """Hand over all that is left. The broker counts it as delivered, and will not send it again."""
        while self._messages:
            self._deliver_batch()

    def _deliver_batch(self) -> None:
        by_meter: dict[str, list[bytes]] = defaultdict(list)
        rest_bytes = self._bytes - BATCH_BYTES
        while self._messages and self._bytes > rest_bytes:
            meter, payload = self._messages.popleft()
            by_meter[meter].append(payload)
            self._bytes -= len(payload) + OVERHEAD_BYTES
        if not self._messages:
            self._waiting.clear()
        for meter, payloads in by_meter.items():
            batches, faults = decode_many(meter, payloads)
            for frames in batches:
                self._inlet.accept(frames)
            for fault in faults:
                self._inlet.refuse(meter, "malformed", fault)

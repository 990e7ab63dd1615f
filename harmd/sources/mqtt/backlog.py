"""Messages that have been received, but not yet handed to the engine."""

import asyncio
from collections import Counter, defaultdict, deque

from harmd.sources.inlet import Inlet
from harmd.sources.mqtt.decoding import Messages, decode
from harmd.sources.mqtt.limits import RefusedError
from harmd.sources.mqtt.routes import Routes

GATHER_S = 0.1  # messages this close together are decoded together, which costs far less
BATCH_BYTES = 1_000_000  # about 10 ms of decoding, so that other tasks are not kept waiting
OVERHEAD_BYTES = 100  # of holding a message, however short
ONE_TOPICS_PART = 0.9  # of the room, so that one publisher's flood leaves some for the others


class Backlog:
    """First in, first out across all meters, so that none runs ahead of the others. Its size is bounded."""

    def __init__(self, inlet: Inlet, routes: Routes, limit_bytes: float) -> None:
        self._inlet, self._routes, self._limit_bytes = inlet, routes, limit_bytes
        self._topic_limit_bytes = limit_bytes * (ONE_TOPICS_PART if len(routes) > 1 else 1)
        self._messages: deque[tuple[str, bytes]] = deque()
        self.size_bytes = 0
        self._topic_bytes: Counter[str] = Counter()
        self._waiting = asyncio.Event()

    def __len__(self) -> int:
        return len(self._messages)

    def check_room(self, topic: str, payload: bytes) -> None:
        """Raises RefusedError if the message does not fit."""
        size = len(payload) + OVERHEAD_BYTES
        if size > min(
            self._limit_bytes - self.size_bytes, self._topic_limit_bytes - self._topic_bytes[topic]
        ):
            detail = "messages come faster than they can be used; slow the publisher or raise mqtt.backlog_mb"
            raise RefusedError("overflow", detail)

    def add(self, topic: str, payload: bytes) -> None:
        self._messages.append((topic, payload))
        self._count(topic, len(payload) + OVERHEAD_BYTES)
        self._waiting.set()

    async def deliver(self) -> None:
        """Hand messages over for ever, as the engine has room."""
        while True:
            await self._waiting.wait()
            await asyncio.sleep(GATHER_S if self.size_bytes < BATCH_BYTES else 0)
            await self._inlet.room()
            self._deliver_batch()

    def flush(self) -> None:
        """Hand over all that is left. The broker counts it as delivered, and will not send it again."""
        while self._messages:
            self._deliver_batch()

    def _count(self, topic: str, size_bytes: int) -> None:
        self.size_bytes += size_bytes
        self._topic_bytes[topic] += size_bytes

    def _deliver_batch(self) -> None:
        by_topic: dict[str, list[bytes]] = defaultdict(list)
        rest_bytes = self.size_bytes - BATCH_BYTES
        while self._messages and self.size_bytes > rest_bytes:
            topic, payload = self._messages.popleft()
            by_topic[topic].append(payload)
            self._count(topic, -len(payload) - OVERHEAD_BYTES)
        if not self._messages:
            self._waiting.clear()
        batches, faults = decode(
            Messages(meter, payloads, parse)
            for topic, payloads in by_topic.items()
            for meter, parse in self._routes.get(topic, {}).items()  # a journal may hold a former topic
        )
        for frames in batches:
            self._inlet.accept(frames)
        for meter, detail in faults:
            self._inlet.refuse(meter, "malformed", detail)

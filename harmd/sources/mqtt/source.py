"""One connection to the broker, for every meter that publishes there.

A message meets the limits of rate, size and nesting before it is parsed or kept. It is then written to the
journal, acknowledged, and put in the backlog. The backlog is decoded in batches, as the engine has room.
"""

import asyncio
import time
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import aiomqtt
import numpy as np
import structlog
from paho.mqtt.reasoncodes import ReasonCode

from harmd.config.meters import MqttMeter, MqttSettings
from harmd.core.errors import InputError
from harmd.sources.contract import DurableInlet, Inlet, honour_cancellation
from harmd.sources.mqtt.client import BrokerError, ConnectionLostError, Take, connect, tls_context
from harmd.sources.mqtt.mapping import Routes, build_routes
from harmd.sources.mqtt.payload import Messages, decode
from harmd.sources.mqtt.session import Journal, client_id

DEEPEST_NESTING = 32  # a reading needs 3, and a batch of Telegraf's 4
BURST_S = 10.0  # a topic may send this many seconds' worth of messages at once
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_DEPTH_STEPS = np.zeros(256, np.int8)
_DEPTH_STEPS[list(b"[{")], _DEPTH_STEPS[list(b"]}")] = 1, -1

GATHER_S = 0.1  # messages this close together are decoded together, which costs far less
BATCH_BYTES = 1_000_000  # about 10 ms of decoding, so that other tasks are not kept waiting
OVERHEAD_BYTES = 100  # of holding a message, however short
ONE_TOPICS_PART = 0.9  # of the room, so that one publisher's flood leaves some for the others

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
# Two clients with one id throw each other out, so each keeps its connection for as long as the other waits.
LONGEST_TAKEOVER_RETRY_S = 30.0
STEADY_S = 45.0  # a connection that has lasted this long was not lost to such a client
TAKEOVER_LOSSES = 2  # in a row, each before it was steady; one alone may be the broker's restart
RESUBSCRIBE_S = 30.0  # after a refusal, as someone may have mended the broker's access list
TRIM_EVERY_S = 0.25
STALLED_S = 10.0  # an inlet that has secured nothing for so long has a disk that fails
LAST_HANDOVER_BYTES = 8 * 2**20  # on a stop; a larger backlog waits in the journal for the next start
SESSION_FOLDER = "mqtt"
_PER_MESSAGE = {"mappings", "max_message_kib", "max_messages_per_s"}  # the connection does not rest on these

log = structlog.get_logger()


class RefusedError(InputError):
    """A message that is not parsed. `reason` is the word that it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Backlog:
    """Messages that have been received, but not yet handed to the engine. Its size is bounded.

    It is first in, first out across all meters, so that none runs ahead of the others.
    """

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


class MqttSource:
    """Subscribes at QoS 1, and reconnects for as long as it runs.

    With `state_dir`, which only its holder may give, the session and the journal outlive the process.
    Without it the source is a passing listener, which takes nothing from a running daemon.
    """

    name = "mqtt"

    def __init__(
        self, settings: MqttSettings, meters: Sequence[MqttMeter], state_dir: Path | None = None
    ) -> None:
        self._settings = settings
        self._routes = build_routes(settings, meters)
        self._folder = None if state_dir is None else state_dir / SESSION_FOLDER
        self._buckets = {t: TokenBucket(settings.max_messages_per_s, time.monotonic()) for t in self._routes}
        tls_context(settings)  # a wrong file is an error of the settings, not one to retry
        self.subscribed = asyncio.Event()
        self._fault = ""  # why there is no steady connection
        self._losses = 0  # of connections in a row, with none steady and no failure to connect between
        self._resting: asyncio.Timeout | None = None  # while connected, and not subscribing

    def adapt_to(self, wanted: "MqttSource") -> bool:
        """On the connection that it has: a new one would lose what is published at QoS 0 in between."""
        ours, theirs = (each._settings.model_dump(exclude=_PER_MESSAGE) for each in (self, wanted))
        if ours != theirs:
            return False
        self._settings, self._buckets = wanted._settings, wanted._buckets
        self._routes.clear()  # in place, as the backlog reads them too
        self._routes.update(wanted._routes)
        if self._resting is not None and not self._resting.expired():
            self._resting.reschedule(0)
        return True

    async def run(self, inlet: Inlet) -> None:
        backlog = Backlog(inlet, self._routes, self._settings.backlog_mb * 1e6)
        session = journal = None
        if self._folder is not None:
            session, journal = self._settings.client_id or client_id(self._folder), Journal(self._folder)
            for topic, payload in journal.recover():
                backlog.add(topic, payload)
        take = partial(self._take, inlet, backlog, journal)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(backlog.deliver())
                tasks.create_task(self._stay_connected(inlet, session, take))
                while journal is not None:
                    await asyncio.sleep(TRIM_EVERY_S)
                    journal.trim(len(backlog), time.monotonic(), _secured_at(inlet))
                    if overdue := journal.overdue(time.monotonic()):
                        await asyncio.to_thread(journal.sync, overdue)
        except asyncio.CancelledError:
            if journal is not None and backlog.size_bytes <= LAST_HANDOVER_BYTES:
                backlog.flush()
                if time.monotonic() - _secured_at(inlet) < STALLED_S:
                    journal.clear()  # a stopping daemon saves all that it was handed
            raise
        finally:
            self._report(inlet, "")
            if journal is None:
                backlog.flush()
            else:
                journal.close()

    def _take(
        self, inlet: Inlet, backlog: Backlog, journal: Journal | None, message: aiomqtt.Message
    ) -> None:
        topic, now = message.topic.value, time.monotonic()
        if topic not in self._routes:  # a kept session still has the topics of earlier settings
            return
        try:
            if message.retain:  # set only on the copy that a new subscription brings
                raise RefusedError(
                    "retained", "the broker's stored copy of an old message is not a new reading"
                )
            self._buckets[topic].spend(now)
            payload = unwrap(message.payload, self._settings.max_message_kib * 1024)
            backlog.check_room(topic, payload)
        except RefusedError as error:
            self._refuse(inlet, topic, error.reason, str(error))
            return
        if journal is not None:
            journal.append(topic, payload, now)
        backlog.add(topic, payload)

    def _refuse(self, inlet: Inlet, topic: str, reason: str, detail: str) -> None:
        for meter in self._routes.get(topic, ()):
            inlet.refuse(meter, reason, detail)

    async def _stay_connected(self, inlet: Inlet, session: str | None, take: Take) -> None:
        delay_s = FIRST_RETRY_S
        while True:
            try:
                async with connect(self._settings, session=session, take=take) as client:
                    await self._listen(inlet, client)
            except (BrokerError, InputError) as error:  # the second, while a certificate is being replaced
                honour_cancellation()
                self._losses = self._losses + 1 if isinstance(error, ConnectionLostError) else 0
                fault = str(error)
                if self._losses >= TAKEOVER_LOSSES:
                    delay_s = min(4 * delay_s, LONGEST_TAKEOVER_RETRY_S)
                    fault += _takeover_advice(session)
                else:
                    delay_s = FIRST_RETRY_S if self._losses else min(2 * delay_s, LONGEST_RETRY_S)
                self._report(inlet, fault)
            finally:
                self.subscribed.clear()
            await asyncio.sleep(delay_s)

    def _report(self, inlet: Inlet, fault: str) -> None:
        if fault and fault != self._fault:
            log.warning("no MQTT connection; harmd keeps trying", cause=fault)
        self._fault = fault
        inlet.report(self.name, fault)

    async def _listen(self, inlet: Inlet, client: aiomqtt.Client) -> None:
        asked = set(self._routes)
        refused = await self._subscribe(inlet, client, list(self._routes))
        broker = f"{self._settings.host}:{self._settings.port}"
        log.info("subscribed", broker=broker, topics=len(self._routes) - len(refused))
        if self._losses < TAKEOVER_LOSSES:
            self._report(inlet, "")
        self.subscribed.set()
        steady_at = time.monotonic() + STEADY_S
        while True:
            while added := [topic for topic in self._routes if topic not in asked]:
                asked.update(added)
                refused += await self._subscribe(inlet, client, added)
            rest_s = steady_at - time.monotonic()
            if self._losses and rest_s <= 0:
                self._losses = 0
                self._report(inlet, "")
            try:
                await self._rest(client, min(rest_s, RESUBSCRIBE_S) if self._losses else RESUBSCRIBE_S)
            except TimeoutError:
                refused = [topic for topic in refused if topic in self._routes]
                refused = refused and await self._subscribe(inlet, client, refused)

    async def _rest(self, client: aiomqtt.Client, limit_s: float) -> None:
        """Raises TimeoutError at the limit, or sooner if the topics change."""
        try:
            async with asyncio.timeout(limit_s) as self._resting:
                await anext(client.messages)  # none comes this way: it raises when the connection is lost
        finally:
            self._resting = None

    async def _subscribe(self, inlet: Inlet, client: aiomqtt.Client, topics: list[str]) -> list[str]:
        """Returns the topics that the broker refuses."""
        codes = await client.subscribe([(topic, 1) for topic in topics])
        honour_cancellation()
        refused = []
        for topic, code in zip(topics, codes, strict=False):
            if isinstance(code, ReasonCode) and code.is_failure:
                detail = f'the broker refuses the subscription to "{topic}" ({code}); check its access list'
                self._refuse(inlet, topic, "rejected", detail)
                refused.append(topic)
        return refused


def _takeover_advice(session: str | None) -> str:
    """Not every broker says that a session was taken over: Mosquitto 2.0.11 only hangs up."""
    if session is None:
        return ""
    return (
        f' This keeps happening, so most likely another client has the client id "{session}", and takes '
        f"part of the readings. Give each daemon its own mqtt.client_id, or delete "
        f"{SESSION_FOLDER}/client-id in a state folder that is a copy. Otherwise the broker keeps restarting."
    )


def _secured_at(inlet: Inlet) -> float:
    """An inlet that keeps nothing is done with a reading at once."""
    return inlet.secured_at if isinstance(inlet, DurableInlet) else time.monotonic()


class TokenBucket:
    """Limits the rate of one topic's messages."""

    def __init__(self, per_s: float, now: float) -> None:
        self._per_s, self._left, self._at = per_s, per_s * BURST_S, now

    def spend(self, now: float) -> None:
        self._left = min(self._left + (now - self._at) * self._per_s, self._per_s * BURST_S)
        self._at = now
        if self._left < 1:
            detail = f"over {self._per_s:g} messages a second; see mqtt.max_messages_per_s"
            raise RefusedError("too-fast", detail)
        self._left -= 1


def unwrap(payload: bytes, limit_bytes: int) -> bytes:
    """The message's JSON, unpacked if it is gzip. The work is bounded by the limit. Raises RefusedError."""
    if len(payload) <= limit_bytes and payload.startswith(_GZIP_MAGIC):
        payload = _gunzip(payload, limit_bytes + 1)
    if len(payload) > limit_bytes:
        detail = f"the message is over {limit_bytes // 1024} KiB; send less, or raise mqtt.max_message_kib"
        raise RefusedError("too-large", detail)
    if payload.count(b"[") + payload.count(b"{") > DEEPEST_NESTING and _depth(payload) > DEEPEST_NESTING:
        raise RefusedError("too-deep", f"the message is nested more than {DEEPEST_NESTING} deep")
    return payload


def _gunzip(payload: bytes, most_bytes: int) -> bytes:
    stream = zlib.decompressobj(_GZIP_WINDOW)
    try:
        plain = stream.decompress(payload, most_bytes)
    except zlib.error as error:
        raise RefusedError("malformed", f"the gzip data is damaged: {error}") from None
    if len(plain) < most_bytes and (not stream.eof or stream.unused_data):
        raise RefusedError("malformed", "the gzip data is cut short, or has more after its end")
    return plain


def _depth(text: bytes) -> int:
    """Brackets within strings do not count."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    outside = b"".join(unescaped.split(b'"')[::2])
    return int(_DEPTH_STEPS[np.frombuffer(outside, np.uint8)].cumsum().max(initial=0))

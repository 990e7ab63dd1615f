"""One connection to the broker, for every meter that publishes there."""

import asyncio
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import aiomqtt
import structlog
from paho.mqtt.reasoncodes import ReasonCode

from harmd.config.meters import MqttMeter, MqttSettings
from harmd.errors import InputError
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.inlet import Inlet
from harmd.sources.mqtt.backlog import Backlog
from harmd.sources.mqtt.client import BrokerError, Take, connect, tls_context
from harmd.sources.mqtt.limits import Allowance, RefusedError, unwrap
from harmd.sources.mqtt.routes import build_routes
from harmd.sources.mqtt.session import Journal, client_id

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
RESUBSCRIBE_S = 30.0  # after a refusal, as someone may have mended the broker's access list
TRIM_EVERY_S = 1.0
LAST_HANDOVER_BYTES = 8 * 2**20  # on a stop; a larger backlog waits in the journal for the next start
SESSION_FOLDER = "mqtt"

log = structlog.get_logger()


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
        self._allowances = {t: Allowance(settings.max_messages_per_s, time.monotonic()) for t in self._routes}
        tls_context(settings)  # a wrong file is an error of the settings, not one to retry
        self.subscribed = asyncio.Event()
        self.fault = ""  # why there is no connection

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
                    journal.trim(len(backlog), time.monotonic())
        except asyncio.CancelledError:
            if journal is not None and backlog.size_bytes <= LAST_HANDOVER_BYTES:
                backlog.flush()
                journal.clear()  # a stopping daemon saves all that it was handed
            raise
        finally:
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
            self._allowances[topic].spend(now)
            payload = unwrap(message.payload, self._settings.max_message_kib * 1024)
            backlog.check_room(topic, payload)
        except RefusedError as error:
            self._refuse(inlet, topic, error.reason, str(error))
            return
        if journal is not None:
            journal.append(topic, payload, now)
        backlog.add(topic, payload)

    def _refuse(self, inlet: Inlet, topic: str, reason: str, detail: str) -> None:
        for meter in self._routes[topic]:
            inlet.refuse(meter, reason, detail)

    async def _stay_connected(self, inlet: Inlet, session: str | None, take: Take) -> None:
        delay_s = FIRST_RETRY_S
        while True:
            try:
                async with connect(self._settings, session=session, take=take) as client:
                    await self._listen(inlet, client)
            except (BrokerError, InputError) as error:  # the second, while a certificate is being replaced
                honour_cancellation()
                if self.subscribed.is_set():
                    delay_s = FIRST_RETRY_S
                if str(error) != self.fault:
                    log.warning("no MQTT connection; harmd keeps trying", cause=str(error))
                self.fault = str(error)
            finally:
                self.subscribed.clear()
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S)

    async def _listen(self, inlet: Inlet, client: aiomqtt.Client) -> None:
        refused = await self._subscribe(inlet, client, list(self._routes))
        broker = f"{self._settings.host}:{self._settings.port}"
        log.info("subscribed", broker=broker, topics=len(self._routes) - len(refused))
        self.fault = ""
        self.subscribed.set()
        while True:
            try:
                async with asyncio.timeout(RESUBSCRIBE_S if refused else None):
                    await anext(client.messages)  # none comes this way: it raises when the connection is lost
            except TimeoutError:
                refused = await self._subscribe(inlet, client, refused)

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

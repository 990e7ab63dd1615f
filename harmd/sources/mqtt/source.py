"""One connection to the broker, for every meter that publishes there."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Self

import aiomqtt
import structlog
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from harmd.config.mqtt import MqttMeter, MqttSettings
from harmd.errors import InputError
from harmd.sources.cancellation import honour_cancellation
from harmd.sources.inlet import Inlet
from harmd.sources.mqtt.backlog import Backlog

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
KEEPALIVE_S = 20  # a broker that has vanished is noticed within twice this
# By default Mosquitto keeps 20 messages in flight and 1,000 waiting, and drops the rest of a burst without
# a word. Under MQTT 5 the subscriber sets the first number, and this is the most it can ask for.
IN_FLIGHT = 65535

log = structlog.get_logger()


class MqttSource:
    """Subscribes at QoS 1, and reconnects for as long as it runs."""

    name = "mqtt"

    def __init__(self, settings: MqttSettings, meters: Sequence[MqttMeter]) -> None:
        self._settings = settings
        self._broker = f"{settings.host}:{settings.port}"
        self._meters: dict[str, str] = {}  # by topic
        for meter in meters:
            if (other := self._meters.setdefault(meter.topic, meter.name)) != meter.name:
                raise InputError(
                    f'meters "{other}" and "{meter.name}" share the topic "{meter.topic}"; each needs its own'
                )
        self.subscribed = asyncio.Event()

    async def run(self, inlet: Inlet) -> None:
        backlog = Backlog(inlet, self._settings.backlog_mb * 1e6)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(backlog.deliver())
                tasks.create_task(self._stay_connected(inlet, backlog))
        finally:
            backlog.flush()

    async def _stay_connected(self, inlet: Inlet, backlog: Backlog) -> None:
        delay_s, last_fault = FIRST_RETRY_S, ""
        while True:
            try:
                await self._listen(inlet, backlog)
            except aiomqtt.MqttError as error:
                honour_cancellation()
                if self.subscribed.is_set():
                    delay_s, last_fault = FIRST_RETRY_S, ""
                if str(error) != last_fault:
                    advice = "check host, port and version under [mqtt]; harmd keeps trying"
                    log.warning("no MQTT connection", broker=self._broker, cause=str(error), advice=advice)
                last_fault = str(error)
            finally:
                self.subscribed.clear()
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S)

    async def _listen(self, inlet: Inlet, backlog: Backlog) -> None:
        def take(message: aiomqtt.Message) -> None:
            if meter := self._meters.get(message.topic.value):
                backlog.add(meter, message.payload)

        async with _Client(self._settings, take) as client:
            codes = await client.subscribe([(topic, 1) for topic in self._meters])
            honour_cancellation()
            for (topic, meter), code in zip(self._meters.items(), codes, strict=False):
                if isinstance(code, ReasonCode) and code.is_failure:
                    inlet.refuse(meter, "rejected", f'the broker refuses "{topic}"; check its access list')
            log.info("subscribed", broker=self._broker, topics=len(self._meters))
            self.subscribed.set()
            await anext(client.messages)  # none comes this way: it raises when the connection is lost


class _Client(aiomqtt.Client):
    """Passes each message straight to `take`. aiomqtt's own queue is unbounded, or drops uncounted."""

    def __init__(self, settings: MqttSettings, take: Callable[[aiomqtt.Message], None]) -> None:
        class Bypass(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                take(item)

        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = IN_FLIGHT
        five = settings.version == "5"
        super().__init__(
            settings.host,
            settings.port,
            protocol=aiomqtt.ProtocolVersion.V5 if five else aiomqtt.ProtocolVersion.V311,
            properties=properties if five else None,
            timeout=settings.timeout_s,
            keepalive=KEEPALIVE_S,
            queue_type=Bypass,
        )
        self._client.connect_timeout = settings.timeout_s

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            self._client.disconnect()  # or each try at a broker that never answers leaves a socket open
            raise

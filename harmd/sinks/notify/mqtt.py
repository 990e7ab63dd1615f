"""Publishes each alert as JSON, on the broker that `[mqtt]` describes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import quote

import aiomqtt

from harmd.config.alerts import NotifySettings
from harmd.config.meters import MqttSettings
from harmd.core.errors import InputError
from harmd.sinks.notify.sender import AlertMessage, SendError
from harmd.sources.mqtt.client import BrokerError, connect, tls_context, watch_refusals


class MqttSender:
    """Alerts are rare, so each has a connection of its own, which leaves the meters' session alone."""

    def __init__(self, settings: NotifySettings, broker: MqttSettings) -> None:
        tls_context(broker)
        self._broker = broker.model_copy(update={"timeout_s": settings.timeout_s})
        self._root = settings.topic

    async def send(self, message: AlertMessage) -> None:
        levels = [quote(level, safe="") for level in (message.alert.kind, message.alert.bus) if level]
        async with self._connected() as client:
            refusals = watch_refusals(client)
            await client.publish("/".join([self._root, *levels]), message.json, qos=1)
        if refusals:
            raise SendError(f'the broker refuses it ({refusals[0]}). Let harmd write to "{self._root}/#".')

    async def probe(self) -> str:
        async with self._connected():
            return "The broker takes a connection."

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator[aiomqtt.Client]:
        try:
            async with connect(self._broker) as client:
                yield client
        except (BrokerError, InputError) as error:
            raise SendError(str(error)) from None

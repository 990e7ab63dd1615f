"""A connection to the broker, with its failures in plain words.

aiomqtt has no public way to close a connection that was never greeted, or to see that a message was refused.
So this module, and no other, uses its private members, and pyproject.toml pins it to one version.
"""

import asyncio
import math
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from harmd.config.meters import MqttSettings
from harmd.core.errors import InputError, RunError

KEEPALIVE_S = 20  # a broker that has vanished is noticed within twice this
# By default Mosquitto keeps 20 messages in flight and 1,000 waiting, and drops the rest of a burst without
# a word. Under MQTT 5 the subscriber sets the first number, and this is the most it can ask for.
# Mosquitto 2.0.20 still drops packets beyond the second number that wait for the socket.
IN_FLIGHT = 65535
LARGEST_PACKET_BYTES = 16 * 2**20  # a packet is read whole, so the broker is asked to keep larger ones back
_LOGIN_REFUSED = (4, 5, 134, 135)  # MQTT 3.1.1's codes, then 5's

Take = Callable[[aiomqtt.Message], None]


class BrokerError(RunError):
    """The broker cannot be reached, refuses harmd, or was lost. The message holds no secret."""


class ConnectionLostError(BrokerError):
    """The broker had taken the connection."""


@asynccontextmanager
async def connect(
    settings: MqttSettings, *, session: str | None = None, take: Take | None = None
) -> AsyncIterator[aiomqtt.Client]:
    """A connected client. Raises BrokerError, also for a failure while it is in use.

    `session` is the client id of a session for the broker to keep. Without it the client is a passing one,
    which leaves a running daemon's session alone. `take` gets each message in place of `client.messages`.
    Raises InputError if a certificate's file cannot be used.
    """
    client = _Client(settings, session, take)
    broker, connected = f"the MQTT broker at {settings.host}:{settings.port}", False
    try:
        async with client:
            connected = True
            yield client
    except (aiomqtt.MqttError, UnicodeError) as error:
        if connected:
            cause = error.__cause__ or error
            raise ConnectionLostError(f"lost {broker}: {cause}. Its log may say why.") from None
        raise BrokerError(f"cannot reach {broker}: {_explain(error, settings)}") from None


def watch_refusals(client: aiomqtt.Client) -> list[str]:
    """A list that fills as the broker refuses messages. aiomqtt takes any acknowledgement for a success."""
    refusals: list[str] = []

    def on_publish(paho: Any, userdata: Any, mid: int, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            refusals.append(str(reason))
        client._on_publish(paho, userdata, mid, reason, properties)

    client._client.on_publish = on_publish
    return refusals


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """Reads the files anew, so a renewed certificate is used from the next connection. Raises InputError."""
    if not settings.tls:
        return None
    place = f"mqtt.ca_file ({settings.ca_file})"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file is not None:
            place = f"mqtt.cert_file ({settings.cert_file})"
            place += f" or key_file ({settings.key_file})" if settings.key_file else ""
            password = settings.key_password.get_secret_value() if settings.key_password else ""
            context.load_cert_chain(settings.cert_file, settings.key_file, lambda: password)  # never a prompt
    except (ssl.SSLError, ValueError):
        raise InputError(
            f"{place} cannot be used. Give PEM files; a key must match its certificate, "
            "and an encrypted one needs the right key_password."
        ) from None
    except OSError as error:
        raise InputError(f"{place} cannot be read: {error.strerror}.") from None
    return context


def _explain(error: Exception, settings: MqttSettings) -> str:
    if isinstance(error, MqttConnectError):
        if error.rc in _LOGIN_REFUSED:
            return (
                f"it refuses the login ({error.rc}). Check username and password under [mqtt], "
                "and the variables HARMD_MQTT__USERNAME and HARMD_MQTT__PASSWORD."
            )
        return f"it refuses the connection ({error.rc}). Check version and client_id under [mqtt]."
    origin = error.__context__
    if isinstance(origin, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not accepted ({origin.verify_message}). Check ca_file under [mqtt], "
            "that host is a name in the certificate, and this computer's clock."
        )
    keys = "port, tls, cert_file and version" if settings.tls else "port, tls and version"
    if isinstance(origin, TimeoutError):
        return f"no answer in {settings.timeout_s:g} s. Check host, {keys} under [mqtt]."
    return f"{error}. Check that it is running, and check host, {keys} under [mqtt]."


def _bypass(take: Take) -> type[asyncio.Queue[aiomqtt.Message]]:
    """aiomqtt's own queue is unbounded, or drops uncounted. A message is acknowledged once `take` returns."""

    class Bypass(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            take(item)

    return Bypass


class _Client(aiomqtt.Client):
    def __init__(self, settings: MqttSettings, session: str | None, take: Take | None) -> None:
        five, kept = settings.version == "5", session is not None and settings.session_days > 0
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = IN_FLIGHT
        properties.MaximumPacketSize = LARGEST_PACKET_BYTES
        if kept:
            properties.SessionExpiryInterval = math.ceil(settings.session_days * 86400)
        options: dict[str, Any] = (
            {"protocol": aiomqtt.ProtocolVersion.V5, "properties": properties, "clean_start": not kept}
            if five
            else {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not kept}
        )
        super().__init__(
            settings.host,
            settings.port,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=session,
            tls_context=tls_context(settings),
            timeout=settings.timeout_s,
            keepalive=KEEPALIVE_S,
            queue_type=_bypass(take) if take else None,
            **options,
        )
        self._client.connect_timeout = settings.timeout_s

    def _on_disconnect(self, *args: Any, **kwargs: Any) -> None:
        """aiomqtt would wait out its timeout for a broker that has hung up before the greeting."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it hung up without a greeting"))
        super()._on_disconnect(*args, **kwargs)

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            self._client.on_disconnect = None  # nothing waits for a greeting any more
            self._client.disconnect()  # or each try at a broker that never answers leaves a socket open
            raise

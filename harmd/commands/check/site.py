"""Checks a whole site, with all meters and outputs tried at once, and prints what it found."""

import asyncio
import logging
from collections.abc import Awaitable, Sequence
from pathlib import Path

import typer

from harmd.commands.check.listening import Listener, Received
from harmd.commands.check.meters import describe_bus, describe_meter
from harmd.commands.check.outputs import (
    check_influx,
    check_notifier,
    check_page,
    check_state,
    daemon_is_running,
)
from harmd.commands.check.remarks import Grade, Subject, count, ok, render, wrong
from harmd.config import Settings, load_settings
from harmd.config.meters import (
    MeterSettings,
    MmsMeter,
    ModbusMeter,
    MqttMeter,
    MqttSettings,
    SampledValuesMeter,
    SimulatorMeter,
)
from harmd.config.shards import Shard
from harmd.core.errors import InputError
from harmd.logs import configure_logs
from harmd.sinks.notify.build import build_senders
from harmd.sources.build import build_sources
from harmd.sources.contract import Source
from harmd.sources.mqtt.client import BrokerError, connect

BROKER_SHARE = 0.8  # of the time, so that a mute broker's timeout is seen before the end


def run_check(config: Path, shard: str | None, seconds: float, send_test: bool) -> int:
    """Prints the remarks, and returns how many things look wrong."""
    settings = load_settings(config)
    if shard is not None:
        settings = Shard.parse(shard).part_of(settings)
    if send_test and not settings.notifiers:
        raise InputError(f"--send-test: {config} has no notifier. Add a [[notify]] table.")
    configure_logs("error", settings.log.format)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the report says it, in plainer words
    with asyncio.Runner() as runner:
        report = runner.run(check_site(settings, seconds, send_test))
        typer.echo(render(report))  # before the runner waits for a name look-up that is still out
    return count(report, Grade.WRONG)


async def check_site(settings: Settings, seconds: float, send_test: bool = False) -> list[Subject]:
    """Raises InputError, before anything is tried, for settings with which the daemon would not start."""
    # With no client id and no session of its own, this client can never be taken for the daemon.
    passing = {"client_id": None, "timeout_s": min(settings.mqtt.timeout_s, BROKER_SHARE * seconds)}
    settings = settings.model_copy(update={"mqtt": settings.mqtt.model_copy(update=passing)})
    running = daemon_is_running(settings.state_dir)
    spared = [m for m in settings.meters if running and isinstance(m, ModbusMeter) and m.rtu]
    spared_names = {f"modbus {meter.line}" for meter in spared}
    sources = [source for source in build_sources(settings, passing=True) if source.name not in spared_names]
    senders = build_senders(settings)
    sinks: list[Awaitable[Subject]] = [
        asyncio.to_thread(check_state, settings.state_dir, running, seconds),
        check_page(settings.web, running, seconds),
        *([check_influx(settings.influx, seconds)] if settings.influx else []),
        *(check_notifier(notifier, sender, send_test, seconds) for notifier, sender in senders),
    ]
    metering, others = await asyncio.gather(
        _check_metering(settings, sources, spared, seconds), asyncio.gather(*sinks)
    )
    return [*metering, *others]


async def _check_metering(
    settings: Settings, sources: Sequence[Source], spared: Sequence[MeterSettings], seconds: float
) -> list[Subject]:
    meters = [meter for meter in settings.meters if meter.source]
    received = {meter.name: _nothing_yet(meter) for meter in meters}
    for meter in spared:
        received[meter.name].excuse = "It is on an RTU line, which the running daemon is master of"
    listener = Listener(received)
    published = [meter.name for meter in meters if isinstance(meter, MqttMeter)]
    _, broker = await asyncio.gather(
        listener.listen(sources, seconds), _check_broker(settings.mqtt, published, listener)
    )
    return [
        *broker,
        *(_meter_subject(meter, received[meter.name], seconds) for meter in meters),
        *(Subject(f'Bus "{bus.name}"', describe_bus(bus, received)) for bus in settings.buses),
    ]


def _nothing_yet(meter: MeterSettings) -> Received:
    wait_s = meter.interval_s if isinstance(meter, ModbusMeter | MmsMeter) else 0
    return Received(has_real_clock=not isinstance(meter, SimulatorMeter), wait_s=wait_s)


async def _check_broker(settings: MqttSettings, meters: Sequence[str], listener: Listener) -> list[Subject]:
    if not meters:
        return []
    try:
        async with connect(settings):
            how = ("over TLS" if settings.tls else "without TLS") + (
                ", with a login" if settings.username else ""
            )
            remark = ok(f"It takes the connection, by MQTT {settings.version} {how}.")
    except BrokerError as error:
        remark = wrong(f"harmd {error}")
        listener.excuse(meters, "There is no connection to the broker")
    return [Subject(f"MQTT broker at {settings.host}:{settings.port}", [remark])]


def _meter_subject(meter: MeterSettings, received: Received, seconds: float) -> Subject:
    if isinstance(meter, ModbusMeter):
        place = f"device {meter.device_id} at {meter.line}"
        if_silent = "Check its address and device_id, or raise --seconds."
    elif isinstance(meter, MmsMeter):
        place = f"{meter.node or 'IEC 61850'} at {meter.line}"
        if_silent = "Check its address and that it is measuring, or raise --seconds."
    elif isinstance(meter, MqttMeter):
        place = f'topic "{meter.topic}"'
        picks = "topic and where" if meter.where else "topic"
        if_silent = f"Check its {picks}, its publisher and the broker's access list, or raise --seconds."
    elif isinstance(meter, SampledValuesMeter):
        place = f'stream "{meter.sv_id}" on {meter.interface}'
        if_silent = "Check that its voltages are alive, or raise --seconds."
    else:
        place, if_silent = "simulated", "Raise --seconds."
    return Subject(f'Meter "{meter.name}" ({place})', describe_meter(received, seconds, if_silent))

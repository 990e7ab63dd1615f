"""`harmd simulate`: plays the substation to Modbus clients and a broker, or writes it as a recording."""

import asyncio
import filecmp
import math
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path

import structlog
import typer

from harmd.clock import iso
from harmd.config.meters import MqttSettings
from harmd.config.simulator import ServingOptions
from harmd.config.writing import TomlTable
from harmd.core.errors import InputError
from harmd.logs import configure_logs
from harmd.simulator.export import site_toml, write_config, write_frames
from harmd.simulator.merging_units import merging_simulation, send_streams, sending_port, write_capture
from harmd.simulator.mms_device import node_references, serve_nodes
from harmd.simulator.playback import Playback
from harmd.simulator.serving import device_ids, publish_to, serve_meters, topic
from harmd.simulator.simulation import START, Simulation
from harmd.simulator.substation import DEFAULT_SITE, Substation
from harmd.sources.modbus.profile import Profile, load_profile

log = structlog.get_logger()

POLLS_PER_READING = 3  # so that a late poll loses nothing
DEFAULT_S = 3600.0  # of a recording: enough load steps to measure the supply
CAPTURE_S = 60.0  # 100 MB
LONGEST_S = 86400.0  # the readings are sorted in memory


def run_simulate(options: ServingOptions, readings: Path | None) -> None:
    if options.mms_port and (readings or options.interface or options.write_capture):
        raise InputError(
            "--write-readings, --write-capture and --interface serve no MMS. Leave out --mms-port."
        )
    if options.interface or options.write_capture:
        if options.broker or readings or (options.interface and options.write_capture) or options.speed != 1:
            raise InputError(
                "--interface and --write-capture each stand alone. Leave out the other, --write-readings, "
                "--speed and the --mqtt options."
            )
        if options.interface and options.start:
            raise InputError("--interface sends in the present. Leave out --start.")
    if options.write_capture:
        capture(options, options.write_capture)
        typer.echo(f"The capture is in {options.write_capture}")
    elif readings:
        record(options, readings)
        typer.echo(f"The readings are in {readings}")
    else:
        configure_logs()
        asyncio.run(serve_until_stopped(options))


def record(options: ServingOptions, path: Path) -> None:
    """Writes the readings, and the bus if that is asked for. No other recording is ever replaced."""
    duration_s = options.duration or DEFAULT_S
    shortest_s = DEFAULT_SITE.period_s
    if not shortest_s <= duration_s <= LONGEST_S:
        raise InputError(
            f"--duration {duration_s:g}: a file holds from {shortest_s:g} to {LONGEST_S:g} seconds."
        )
    if options.broker:
        raise InputError("--write-readings serves and publishes nothing. Leave out the --mqtt options.")
    simulation = Simulation(DEFAULT_SITE, options.seed, options.start.timestamp() if options.start else START)
    _write_once(
        path, lambda new: write_frames(new, simulation.frames(duration_s)), options, site_toml(DEFAULT_SITE)
    )


def capture(options: ServingOptions, path: Path, substation: Substation = DEFAULT_SITE) -> None:
    """Writes what the merging units would send, in whole seconds."""
    duration_s = options.duration or CAPTURE_S
    if duration_s > LONGEST_S:
        raise InputError(f"--duration {duration_s:g}: a capture holds at most {LONGEST_S:g} seconds.")
    simulation = merging_simulation(
        substation, options.seed, options.start.timestamp() if options.start else START
    )
    config = _streams_config(substation, None)
    _write_once(path, lambda new: write_capture(new, simulation, math.ceil(duration_s)), options, config)


def _write_once(path: Path, write: Callable[[Path], None], options: ServingOptions, config: str) -> None:
    if options.write_config and options.write_config.resolve() == path.resolve():
        raise InputError(f"{path}: the readings and the configuration each need a name of their own.")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            new = Path(folder) / "recording"
            write(new)
            if path.exists() and not filecmp.cmp(new, path, shallow=False):
                raise InputError(f"{path}: that name is taken. Remove the file, or choose another name.")
            if options.write_config:
                write_config(options.write_config, config)
            new.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None


async def serve_until_stopped(options: ServingOptions) -> None:
    """Until the duration is over, or SIGTERM or Ctrl-C."""
    serving = asyncio.create_task(send(options, options.interface) if options.interface else serve(options))
    for stop in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # Windows, where Ctrl-C cancels the task anyway
            asyncio.get_running_loop().add_signal_handler(stop, serving.cancel)
    with suppress(asyncio.CancelledError):
        await serving
    log.info("stopped")


async def send(options: ServingOptions, interface: str) -> None:
    """Sampled Values, until the duration is over or it is cancelled."""
    with sending_port(interface) as port:
        if options.write_config:
            write_config(options.write_config, _streams_config(DEFAULT_SITE, interface))
        simulation = merging_simulation(DEFAULT_SITE, options.seed, time.time() + 1)
        log.info("sending", interface=interface, sv_ids=[meter.name for meter in DEFAULT_SITE.meters])
        await send_streams(port, simulation, options.duration or math.inf)


def _streams_config(substation: Substation, interface: str | None) -> str:
    common: TomlTable = {"source": "sampled-values", **({"interface": interface} if interface else {})}
    meters = [{"name": m.name, **common, "sv_id": m.name, "simulated": True} for m in substation.meters]
    return site_toml(substation, meters)


async def serve(options: ServingOptions, substation: Substation = DEFAULT_SITE) -> None:
    """Until the duration is over, or it is cancelled."""
    broker, profile = options.broker, load_profile(options.profile_place)
    if profile.phases < substation.bus.phases:
        substation = replace(substation, wiring="1-phase", nominal_kv=substation.bus.phase_voltage_v / 1e3)
    async with AsyncExitStack() as stack:
        meters = serve_meters(substation, options.host, options.port, profile)
        shows = [await stack.enter_async_context(meters)]
        if options.mms_port:
            shows.append(stack.enter_context(serve_nodes(substation, options.host, options.mms_port)))
        publish = await stack.enter_async_context(publish_to(broker)) if broker else None
        playback = Playback(options, substation, longest_batch_s=substation.period_s)
        if profile.clock is None or profile.clock.holds != "reading-time":
            # Such a map cannot say "no reading yet", and its zeros would pass for an outage.
            for frames in playback.simulation.frames(substation.period_s):
                shows[0](frames)
        if options.write_config:
            write_config(options.write_config, _config(options, substation, profile, broker))
        log.info(
            "serving",
            modbus=f"{options.host}:{options.port}",
            profile=options.profile,
            device_ids=device_ids(substation),
            mms=options.mms_port and f"{options.host}:{options.mms_port}",
            mqtt=broker and f"{broker.host}:{broker.port}",
            start=iso(playback.simulation.start),
        )
        async for batches in playback.play(options.duration or math.inf):
            for frames in batches:
                for show in shows:
                    show(frames)
                if publish:
                    await publish(frames)
        await asyncio.sleep(substation.period_s / options.speed)  # the last reading's turn in the registers


def _config(
    options: ServingOptions, substation: Substation, profile: Profile, broker: MqttSettings | None
) -> str:
    """Through the broker if there is one, as that loses no reading at any speed."""
    ids = device_ids(substation)
    if broker:
        published = [{"name": name, "source": "mqtt", "topic": topic(name)} for name in ids]
        mqtt = broker.model_dump(include={"host", "port", "username"}, exclude_none=True)
        return site_toml(substation, published, mqtt)
    interval_s = substation.period_s / options.speed / POLLS_PER_READING
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(options.host, options.host)
    if options.mms_port:
        device: TomlTable = {
            "source": "iec61850",
            "host": host,
            "port": options.mms_port,
            "orders": list(substation.orders),
            "interval_s": round(min(max(interval_s, 0.01), 1), 3),
        }
        nodes = node_references(substation)
        return site_toml(substation, [{"name": name, **device, "node": nodes[name]} for name in nodes])
    polled: TomlTable = {
        "source": "modbus",
        "host": host,
        "port": options.port,
        "profile": str(options.profile_place),
        "orders": [order for order in substation.orders if order in profile.orders],
        "interval_s": round(min(max(interval_s, 0.001), 1), 3),
    }
    return site_toml(substation, [{"name": name, **polled, "device_id": ids[name]} for name in ids])

"""`harmd simulate`."""

import os
from pathlib import Path
from typing import Annotated

import typer


def simulate(
    host: Annotated[str, typer.Option(help="The address to serve Modbus TCP on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to serve Modbus TCP on.")] = 5020,
    profile: Annotated[
        str,
        typer.Option(
            metavar="NAME_OR_PATH", help="The register map to serve: a shipped one, or a .toml file."
        ),
    ] = "harmd-g4430",
    mqtt_host: Annotated[str | None, typer.Option(help="Also publish to the MQTT broker here.")] = None,
    mqtt_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="The broker's port, if it is not 1883.")
    ] = None,
    mqtt_username: Annotated[
        str | None, typer.Option(help="Log in to the broker, with the password in HARMD_MQTT__PASSWORD.")
    ] = None,
    speed: Annotated[float, typer.Option(help="Simulated seconds to each real one.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same readings.")] = 1,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2026-03-02T06:00:00Z. Without it, now.")
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(help="Stop after this many simulated seconds. Without it, run until Ctrl-C."),
    ] = None,
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="First write a site.toml that describes this bus and its meters."),
    ] = None,
    write_readings: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Serve nothing, and write an hour, or --duration, for `harmd replay`."
        ),
    ] = None,
) -> None:
    """Stand in for a substation's meters.

    It serves them over Modbus TCP and MQTT, or writes their readings to a file.
    """
    import asyncio

    from harmd.config.simulator import ServingOptions
    from harmd.logs import configure_logs
    from harmd.simulator.recording import record
    from harmd.simulator.serving import serve_until_stopped

    options = ServingOptions.checked(
        host=host,
        port=port,
        profile=profile,
        mqtt_host=mqtt_host,
        mqtt_port=mqtt_port,
        mqtt_username=mqtt_username,
        mqtt_password=os.environ.get("HARMD_MQTT__PASSWORD") if mqtt_username else None,
        speed=speed,
        seed=seed,
        start=start,
        duration=duration,
        write_config=write_config,
    )
    if write_readings:
        record(options, write_readings)
        typer.echo(f"The readings are in {write_readings}")
        return
    configure_logs()
    asyncio.run(serve_until_stopped(options))

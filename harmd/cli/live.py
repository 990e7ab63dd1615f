"""The arguments of the commands for live meters: init, check, run, mute, resend, demo and simulate."""

import math
import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from harmd.core.errors import InputError

SHORTEST_CHECK_S, LONGEST_CHECK_S = 1, 3600

SiteFile = Annotated[Path, typer.Option("--config", "-c", help="The site's settings.")]
ShardOption = Annotated[
    str | None,
    typer.Option(
        "--shard",
        metavar="2/4",
        envvar="HARMD_SHARD",
        help="Take only this part of the buses. HARMD_SHARD also sets it.",
    ),
]
# What `init` and `replay` would otherwise infer from the readings.
IncomerOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help='The meter of an incomer, once for each, or "none".')
]
NominalKvOption = Annotated[
    float | None, typer.Option(metavar="KV", help="The bus's voltage; line to line for three phases.")
]
FrequencyOption = Annotated[Literal["50", "60"] | None, typer.Option(help="The bus's frequency, in Hz.")]
WiringOption = Annotated[
    Literal["4-wire", "3-wire", "1-phase", "split-phase"] | None, typer.Option(help="How the bus is wired.")
]


def init(
    meter: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="A meter, once for each. Without it, they are asked for."),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "--config", "-c", metavar="FILE", help="The file to write.")
    ] = Path("site.toml"),
    example: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Only write an example: one-meter, pqopen, replay, site or telegraf."
        ),
    ] = None,
    incomer: IncomerOption = None,
    nominal_kv: NominalKvOption = None,
    frequency: FrequencyOption = None,
    wiring: WiringOption = None,
    seconds: Annotated[float, typer.Option(help="How long to read the meters, to find the incomer.")] = 10,
) -> None:
    """Write a site.toml from the meters' addresses.

    It finds what answers at each, works out the bus, and runs `harmd check`. It contacts no other address,
    and replaces no file. An address is one of these:

    \b
        192.0.2.7               a host, for Modbus TCP and IEC 61850
        192.0.2.7:5020@2        with a port and a Modbus device id
        /dev/ttyUSB0@3          a serial port and a device id
        stadium=192.0.2.7       with a name
        192.0.2.7,vt_ratio=100  with keys of its [[meter]]
    """
    _refuse_odd_seconds(seconds)
    if example is not None and (meter or incomer or nominal_kv or frequency or wiring):
        raise InputError("--example reads no meters. Give it alone, or with --out.")

    from harmd.commands.init.site import run_init, write_example
    from harmd.config.inference import Given

    if example is not None:
        write_example(example, out)
        return
    hertz: Literal[50, 60] | None = None if frequency is None else 50 if frequency == "50" else 60
    given = Given(tuple(incomer or ()), nominal_kv, hertz, wiring)
    raise typer.Exit(1 if run_init(meter or (), given, out, seconds) else 0)


def _refuse_odd_seconds(seconds: float) -> None:
    if not SHORTEST_CHECK_S <= seconds <= LONGEST_CHECK_S:
        raise InputError(
            f"--seconds {seconds:g}: give a number from {SHORTEST_CHECK_S} to {LONGEST_CHECK_S}."
        )


def run(
    config: SiteFile,
    shard: ShardOption = None,
) -> None:
    """Run the daemon on live meters.

    It stores each party's share, serves the page and feeds InfluxDB, until SIGTERM or Ctrl-C.
    """
    from harmd.commands.run import run_daemon

    run_daemon(config, shard)


def check(
    config: SiteFile,
    seconds: Annotated[float, typer.Option(help="The longest to wait for the meters and outputs.")] = 15,
    send_test: Annotated[bool, typer.Option("--send-test", help="Send each notifier a message.")] = False,
    shard: ShardOption = None,
) -> None:
    """Try the meters and outputs, and say what looks wrong.

    It also says what will be possible with these meters. It changes nothing, and can run beside the daemon.
    """
    _refuse_odd_seconds(seconds)

    from harmd.commands.check.site import run_check

    raise typer.Exit(1 if run_check(config, shard, seconds, send_test) else 0)


def mute(
    config: SiteFile,
    bus: Annotated[str | None, typer.Option(help="Only this bus's alerts.")] = None,
    party: Annotated[str | None, typer.Option(help="Only this party's alerts.")] = None,
    kind: Annotated[str | None, typer.Option(help="Only alerts of this kind.")] = None,
    duration: Annotated[str | None, typer.Option("--for", help="How long, such as 90m, 4h or 2d.")] = None,
    start: Annotated[str | None, typer.Option("--from", help="The start, if it is not now.")] = None,
    until: Annotated[str | None, typer.Option(help="The end, such as 2030-05-04T16:00+02:00.")] = None,
    reason: Annotated[str | None, typer.Option(help="A note for whoever lists the mutes.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="Show the mutes that have not ended.")] = False,
    lift: Annotated[int | None, typer.Option(help="End the mute of this number now.")] = None,
) -> None:
    """Hold back notifications during planned work.

    It applies at once to a running daemon.
    """
    setting = any(option is not None for option in (bus, party, kind, duration, start, until, reason))
    if setting + listing + (lift is not None) != 1:
        raise InputError("do one of these: set a mute with --for or --until, --list, or --lift NUMBER.")

    from harmd.commands.mute import lift_mute, list_mutes, set_mute
    from harmd.config import load_settings

    settings = load_settings(config)
    if listing:
        typer.echo(list_mutes(settings))
    elif lift is not None:
        typer.echo(lift_mute(settings, lift))
    else:
        scope = {"bus": bus, "party": party, "kind": kind, "reason": reason or ""}
        typer.echo(set_mute(settings, scope, start, until, duration))


def resend(
    config: SiteFile,
    listing: Annotated[bool, typer.Option("--list", help="Only show what is set aside, and why.")] = False,
    give_up: Annotated[bool, typer.Option("--give-up", help="Leave them out of InfluxDB for good.")] = False,
    shard: ShardOption = None,
) -> None:
    """Send again the points that InfluxDB refused. It can run beside the daemon, which does the sending."""
    if listing and give_up:
        raise InputError("give either --list or --give-up.")

    from harmd.commands.resend import run_resend

    typer.echo(run_resend(config, shard, listing, give_up))


def demo(
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long. Without it, run until Ctrl-C.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="The page's port. Without it, 8430, or a free one if that is taken."
        ),
    ] = None,
) -> None:
    """See harmd at work on a simulated substation.

    It needs no set-up. The terminal shows the estimates beside the truth, and the page's address.
    """
    if seconds is not None and math.isnan(seconds):
        raise typer.BadParameter("it must be a number.", param_hint="--seconds")
    # Until the daemon takes the signals over, a stop that comes early must be just as clean.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        from harmd.commands.demo import run_demo

        run_demo(seconds, port)


def simulate(
    host: Annotated[str, typer.Option(help="The address to serve Modbus TCP on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to serve Modbus TCP on.")] = 5020,
    profile: Annotated[
        str,
        typer.Option(
            metavar="NAME_OR_PATH", help="The register map to serve: a shipped one, or a .toml file."
        ),
    ] = "harmd-g4430",
    mms_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Also serve IEC 61850 MMS, on this port of --host.")
    ] = None,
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
        str | None,
        typer.Option(metavar="TIME", help="The first time, such as 2026-03-02T06:00:00Z; else now."),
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
    write_capture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Serve nothing, and write a minute, or --duration, of Sampled Values."
        ),
    ] = None,
    interface: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Send Sampled Values here instead. Never name a live process bus."),
    ] = None,
) -> None:
    """Stand in for a substation's meters.

    It serves them over Modbus TCP, MMS and MQTT, or writes their readings to a file. As merging units, it
    sends Sampled Values or writes a capture.
    """
    from harmd.commands.simulate import run_simulate
    from harmd.config.simulator import ServingOptions

    options = ServingOptions.checked(
        host=host,
        port=port,
        profile=profile,
        mms_port=mms_port,
        mqtt_host=mqtt_host,
        mqtt_port=mqtt_port,
        mqtt_username=mqtt_username,
        mqtt_password=os.environ.get("HARMD_MQTT__PASSWORD") if mqtt_username else None,
        speed=speed,
        seed=seed,
        start=start,
        duration=duration,
        write_config=write_config,
        write_capture=write_capture,
        interface=interface,
    )
    run_simulate(options, write_readings)

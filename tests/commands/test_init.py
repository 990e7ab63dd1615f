"""Every address here is a server of the test's own, on loopback."""

import asyncio
import io
import socket
import sys
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from harmd.cli import init
from harmd.commands.init.addresses import parse_addresses
from harmd.commands.init.devices import identify_all
from harmd.commands.init.site import run_init, write_example
from harmd.commands.simulate import serve
from harmd.config import load_settings
from harmd.config.examples import example_names
from harmd.config.inference import Given
from harmd.config.simulator import ServingOptions
from harmd.config.writing import is_unedited
from harmd.core.errors import InputError, RunError
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import ADDRESSES, load_profile, shipped_profiles
from tests.servers import free_port
from tests.sources.iec61850.test_mms import Device, I, V, mhai
from tests.sources.modbus.rtu_line import RtuLine
from tests.sources.support import Gateway

READING = next(iter(Simulation(STADIUM).frames(3)))


@pytest.fixture(autouse=True)
def own_page_port(monkeypatch):
    monkeypatch.setenv("HARMD_WEB__PORT", str(free_port()))


@contextmanager
def in_a_thread(serving, port):
    """`init` runs event loops of its own."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(serving)

    def run():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)
        loop.close()

    (thread := threading.Thread(target=run)).start()
    try:
        while not task.done():
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", port)) == 0:
                    break
            thread.join(0.02)
        yield f"127.0.0.1:{port}"
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()


def simulated(profile="harmd-g4430"):
    options = ServingOptions(port=free_port(), profile=profile, speed=3)
    return in_a_thread(serve(options, STADIUM), options.port)


def answering(registers, kind=Gateway, port=None):
    """A meter that answers a read of any address, as many do."""
    gateway = kind({1: registers}, port or free_port())

    async def serving():
        async with gateway:
            await asyncio.Future()

    return in_a_thread(serving(), gateway.port)


def registers_of(name, options=(), reading=READING):
    registers = Codec(load_profile(name, options)).encode(reading)
    return np.pad(registers, (0, ADDRESSES - len(registers)))


def ways(address):
    [found] = asyncio.run(identify_all(parse_addresses([address])))
    return found.ways


def terminal(monkeypatch, *answers):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdin", Terminal("".join(f"{answer}\n" for answer in answers)))


def roles(path):
    return {party.meter: party.role for party in load_settings(path).buses[0].parties}


@pytest.mark.slow
@pytest.mark.parametrize("profile", shipped_profiles())
def test_each_shipped_profile_is_found_and_gives_the_bus(profile, tmp_path, capsys):
    path = tmp_path / "site.toml"
    with simulated(profile) as place:
        typed = [f"b={place}@2,interval_s=0.3", f"a={place}@1,interval_s=0.3", f"c={place}@3,interval_s=0.3"]
        run_init(typed, Given(), path, 3)
    settings, printed = load_settings(path), capsys.readouterr().out
    if profile == "pm5100":  # the two have one map
        assert "pm5100 reads the same values" in printed
        profile = "pm2000"
    assert {(meter.profile, meter.profile_options) for meter in settings.meters} == {(profile, ())}
    [bus] = settings.buses
    assert (bus.nominal_kv, bus.frequency_hz, bus.wiring) == (11, 50, "4-wire")
    assert roles(path) == {"a": "utility", "b": "customer", "c": "customer"}
    assert "will be possible" in printed
    assert not is_unedited(path.read_text())  # or a replay into this folder would replace it


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, ()) for name in shipped_profiles() if name != "pm5100"),
        ("pm8000", ("own-phase-angles",)),
        ("sicam-q100", ("percent-voltages",)),
        ("sicam-q100", ("three-wire",)),
        ("pm5300", ("three-wire",)),
        ("umg-512", ("three-wire",)),
    ],
)
def test_registers_that_merely_answer_choose_no_profile(name, options):
    with answering(registers_of(name, options)) as place:
        [found] = ways(place)
    assert (found.meter.profile, found.meter.profile_options) == (name, options)


@pytest.mark.parametrize(
    "registers",
    [
        np.full(ADDRESSES, 0x4248),  # 50.07 as a float, which passes for a frequency and for a voltage
        np.full(ADDRESSES, 0xFFFF),
        np.arange(ADDRESSES),
        np.random.default_rng(1).integers(0, 65536, ADDRESSES),
        np.random.default_rng(2).uniform(48, 62, ADDRESSES // 2).astype(">f4").view(">u2"),
    ],
)
def test_another_makers_meter_is_refused(registers):
    with answering(registers) as place, pytest.raises(RunError, match="no shipped profile gives"):
        ways(f"{place}@1")


@pytest.mark.parametrize(("amperes", "options"), [(0.2, ()), (200, ("three-wire",))])
def test_a_power_must_fit_the_current_unless_the_feeder_is_idle(amperes, options):
    reading = replace(READING, current=READING.current * amperes / abs(READING.current[0, 0, 0]))
    registers = registers_of("umg-512", reading=reading) | registers_of("umg-512", ["three-wire"], reading)
    registers[1399:2407] = 0  # P and Q
    with answering(registers) as place:
        [found] = ways(place)
    assert found.meter.profile_options == options


@pytest.mark.parametrize("medium", ["tcp", "serial"])
async def test_meters_on_one_rtu_line_take_turns(medium):
    line = RtuLine({3: registers_of("pm5300"), 4: registers_of("umg-512")})
    async with line.over(medium) as keys:
        place = keys.pop("serial_port", None) or f"{keys.pop('host')}:{keys.pop('port')}"
        rest = "".join(f",{key}={value}" for key, value in keys.items())
        found = await identify_all(parse_addresses([f"{place}@3{rest}", f"{place}@4{rest}"]))
    assert [[way.meter.profile for way in each.ways] for each in found] == [["pm5300"], ["umg-512"]]
    assert {device for device, *_ in line.requests} == {3, 4}


def test_a_meter_that_refuses_unlisted_registers_is_read_singly():
    listed = {a for _, cell in load_profile("pm8000").named_cells() for a in range(cell.address, cell.end)}

    class Strict(Gateway):
        async def answer(self, device, code, address, count):
            if listed.issuperset(range(address, address + count)):
                return await super().answer(device, code, address, count)
            return bytes([code | 0x80, 2])

    with answering(registers_of("pm8000"), Strict) as place:
        assert [way.label for way in ways(place)] == ["profile=pm8000,profile_options=listed-registers-only"]


def test_a_silent_device_id_is_named():
    with answering(registers_of("pm8000")) as place, pytest.raises(RunError, match="check device_id"):
        ways(f"{place}@9,timeout_s=0.05")


@pytest.mark.slow
def test_volts_or_percent_is_a_tie_that_the_user_settles(tmp_path, monkeypatch):
    low = replace(READING, voltage=READING.voltage * 0.4 / 11)
    path = tmp_path / "site.toml"
    with answering(registers_of("sicam-q100", reading=low)) as place:
        with pytest.raises(InputError, match=f"{place},profile=sicam-q100,profile_options=percent-voltages"):
            run_init([place], Given(), path, 1)
        assert not path.exists()
        assert [way.label for way in ways(f"{place},profile=sicam-q100")] == ["profile=sicam-q100"]
        terminal(monkeypatch, "3", "2", "")
        run_init([f"{place},interval_s=0.05"], Given(), path, 0.3)
    assert load_settings(path).meters[0].profile_options == ("percent-voltages",)


@pytest.mark.slow
def test_secondary_values_need_their_ratio(tmp_path):
    secondary = replace(READING, voltage=READING.voltage / 100)
    with answering(registers_of("pm8000", reading=secondary)) as place:
        with pytest.raises(InputError, match=",vt_ratio="):
            run_init([f"{place},interval_s=0.05"], Given(), tmp_path / "site.toml", 0.5)
        run_init([f"{place},interval_s=0.05,vt_ratio=11000/110"], Given(), tmp_path / "site.toml", 0.5)
    assert load_settings(tmp_path / "site.toml").buses[0].nominal_kv == 11


@pytest.mark.slow
def test_on_a_terminal_the_addresses_and_the_incomer_are_asked(tmp_path, monkeypatch, capsys):
    path = tmp_path / "site.toml"
    with simulated("pm8000") as place:
        feeders = f'a "b" #={place}@2,interval_s=0.2', f"{place}@3,interval_s=0.2"
        with pytest.raises(InputError, match="--incomer none"):
            run_init(feeders, Given(), path, 1)
        terminal(monkeypatch, "", "no address", *feeders, "", "nobody", "none")
        run_init([], Given(), path, 1)
    assert roles(path) == {'a "b" #': "customer", "meter-2": "customer"}
    assert "is not an address" in capsys.readouterr().out


@pytest.fixture
def relay():
    relay = Device()
    yield relay
    relay.kill()


@pytest.mark.slow
def test_the_nodes_of_an_iec_61850_device_are_asked_for_and_give_the_bus(
    relay, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("harmd.commands.init.site.CHECK_S", 1)  # its one reading is all that will come
    voltage, path = V * [[1], [1.002], [0.999]], tmp_path / "site.toml"
    nodes = {f"MHAI{n}": mhai(voltage, I * part, angRef=0) for n, part in enumerate((0.3, 1, 0.7), 1)}
    relay.show(**nodes)
    place = f"127.0.0.1:{relay.port}"
    with pytest.raises(InputError, match=f"{place},timeout_s=1,source=iec61850,node=PQLD0/MHAI3"):
        run_init([f"{place},timeout_s=1"], Given(), path, 1)
    run_init([f"{node}={place},node=PQLD0/{node},interval_s=0.1" for node in nodes], Given(), path, 1)
    assert roles(path) == {"MHAI1": "customer", "MHAI2": "utility", "MHAI3": "customer"}
    [bus] = load_settings(path).buses
    assert (bus.nominal_kv, bus.frequency_hz) == (11, 50)
    assert "with angles, at 50.00 Hz" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "source"), [("pm5300", "iec61850"), ("pm8000", "modbus")])
def test_a_host_is_tried_at_both_usual_ports_and_the_better_is_taken(relay, profile, source, monkeypatch):
    for port in (102, 502):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            pytest.skip(f"This test cannot serve on port {port}.")
    relay.port = 102
    relay.show(MHAI1=mhai(angRef=0))
    with answering(registers_of(profile), port=502):
        assert [way.meter.source for way in ways("127.0.0.1")] == [source]
        monkeypatch.setitem(sys.modules, "open61850", None)
        [finding] = asyncio.run(identify_all(parse_addresses(["127.0.0.1"])))
    assert [way.meter.source for way in finding.ways] == ["modbus"]
    assert "IEC 61850 was not tried" in finding.untried


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "open61850", None)
    with answering(np.arange(ADDRESSES)) as place, pytest.raises(RunError, match=r"not tried.*pip install"):
        ways(place)


def test_with_no_terminal_it_says_what_to_give(tmp_path):
    with pytest.raises(InputError, match=r"(?s)--meter ADDRESS.*--example NAME"):
        run_init([], Given(), tmp_path / "site.toml", 1)


def test_an_address_that_takes_no_connection_is_named(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RunError, match=f"no connection to {place}"):
            run_init([place], Given(), tmp_path / "site.toml", 1)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("typed", "keys"),
    [
        ("pq-7.example", {"name": "meter-1", "host": "pq-7.example"}),
        ("a b=[::1]:5020@2", {"name": "a b", "host": "::1", "port": 5020, "device_id": 2}),
        ("/dev/pts/3@7,baud=9600,stop_bits=2", {"serial_port": "/dev/pts/3", "device_id": 7, "stop_bits": 2}),
        ("h,orders=5+7,ct_ratio=400/5", {"orders": (5, 7), "ct_ratio": 80}),
    ],
)
def test_the_forms_of_an_address(typed, keys):
    [address] = parse_addresses([typed])
    assert address.meter("modbus", profile="pm8000").model_dump(include=set(keys)) == keys


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        (["{0}@x"], "is not an address"),
        (["{0}@300"], "device_id"),
        (["{0},colour=red"], "colour: .* no such key"),
        (["{0},node=LD/MHAI1,holds=volts"], "holds: Input should be"),
        (["{0},source=mqtt"], "--example site"),
        (["{0},profile=pm800"], "pm8000"),
        (["a={0}@1", "a={0}@2"], "another meter is called"),
        (["a={0}", "b={0}@1"], 'the address of "a" too'),
    ],
)
def test_a_wrong_address_is_refused_before_any_is_contacted(typed, cause, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        place = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(InputError, match=cause):
            run_init([text.format(place) for text in typed], Given(), tmp_path / "site.toml", 1)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("write", [lambda p: write_example("site", p), lambda p: run_init([], Given(), p, 1)])
def test_no_file_is_replaced(write, tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to(tmp_path / "elsewhere")
    for name in ("site.toml", "link.toml"):
        with pytest.raises(InputError, match="replaces nothing"):
            write(tmp_path / name)
    assert (tmp_path / "site.toml").read_text() == "mine"
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("name", example_names())
def test_each_example_is_written_and_listed(name, tmp_path):
    write_example(name, tmp_path / "site.toml")
    in_a_clone = Path(__file__).parents[2] / f"config/{name}.toml"
    assert in_a_clone.is_symlink()
    assert (tmp_path / "site.toml").read_text() == in_a_clone.read_text()
    assert name in init.__annotations__["example"].__metadata__[0].help

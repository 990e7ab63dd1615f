"""Modbus polling to stored results, beside a pymodbus loop that makes the same reads.

python -m benchmarks.modbus [--speed 50]

The meters have harmd's own map, whose clock register is read before and after the values to find a torn
reading. The floor makes those two reads as well, and the meters count the requests of both.
"""

import argparse
import socket
import struct
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import floors, one_bus
from benchmarks.one_bus import SUBSTATION, WARM_S, WINDOW_S, spawned
from benchmarks.processes import Harmd, StuckError
from harmd.simulator.export import site_toml
from harmd.simulator.serving import PROFILE, device_ids
from harmd.simulator.simulation import Simulation
from harmd.sources.modbus.codec import Codec
from harmd.sources.modbus.profile import load_profile
from tests.servers import HOST

TARGET = 0.6
FLAT_OUT = 1000  # times real time: the shortest interval_s, which is less than a poll takes
FLAT_OUT_S, PACED_S = WARM_S + 3 * WINDOW_S, WARM_S + WINDOW_S
CODEC = Codec(load_profile(PROFILE))
READS = [*CODEC.clock_reads, *CODEC.reads, *CODEC.clock_reads]
DEVICES = device_ids(SUBSTATION)
REQUEST, REPLY = struct.Struct(">HHHBBHH"), struct.Struct(">HHHBBB")

Images = dict[int, list[bytes]]  # each device's registers, second by second


class Meters:
    """A Modbus TCP server whose meters move on to their next second once they have been read.

    So no reading is missed, however slow the machine. A request that is not the next of READS ends it.
    """

    def __init__(self, images: Images) -> None:
        self._images = images
        self._requests = dict.fromkeys(images, 0)
        self._listener = socket.create_server((HOST, 0))
        self._listener.settimeout(one_bus.PATIENCE_S)
        self.port = self._listener.getsockname()[1]
        self._connection: socket.socket | None = None

    def serve(self, until_s: int) -> None:
        """Answer until every meter has been read up to `until_s`."""
        self._connection = connection = self._connection or self._listener.accept()[0]
        while min(self._requests.values()) < until_s * len(READS):
            request = connection.recv(REQUEST.size, socket.MSG_WAITALL)
            transaction, _, _, device, function, start, count = REQUEST.unpack(request)
            second, step = divmod(self._requests[device], len(READS))
            if range(start, start + count) != READS[step]:
                raise StuckError(f"device {device} was asked for other registers than {READS[step]}")
            self._requests[device] += 1
            data = self._images[device][second][2 * start : 2 * (start + count)]
            connection.sendall(REPLY.pack(transaction, 0, len(data) + 3, device, function, len(data)) + data)

    def close(self) -> None:
        self._listener.close()
        if self._connection is not None:
            self._connection.close()


def simulate(until_s: int) -> Images:
    return {
        DEVICES[frames.meter]: [CODEC.encode(frames, n).astype(">u2").tobytes() for n in range(until_s)]
        for frames in Simulation(SUBSTATION).frames(until_s)
    }


def harmd_rate(images: Images, until_s: int, interval_s: float) -> float:
    with TemporaryDirectory() as folder, closing(Meters(images)) as meters:
        polling = {"source": "modbus", "host": HOST, "port": meters.port, "profile": PROFILE}
        polling |= {"interval_s": interval_s, "timeout_s": 60}  # the meters pause while a window is stored
        daemon = Harmd(Path(folder))
        daemon.configure(
            site_toml(SUBSTATION, [{"name": name, "device_id": n, **polling} for name, n in DEVICES.items()])
        )

        def work(_: int, end_s: int) -> None:
            meters.serve(end_s)
            one_bus.wait_for_results(daemon, end_s)

        with daemon:
            rate = one_bus.rate(daemon.process.pid, work, until_s)
            one_bus.check_nothing_lost(daemon, until_s)
            return rate


def floor_rate(images: Images, until_s: int, interval_s: float) -> float:
    with (
        closing(Meters(images)) as meters,
        spawned(floors.poll, HOST, meters.port, list(images), READS, interval_s) as pid,
    ):
        return one_bus.rate(pid, lambda _, end_s: meters.serve(end_s), until_s)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.modbus", description=__doc__.splitlines()[0])
    parser.add_argument(
        "--speed", type=float, default=50, help="of the paced case, in times real time (default: 50)"
    )
    speed = parser.parse_args().speed
    if not 1 <= speed <= FLAT_OUT:
        parser.error(f"--speed must be from 1 to {FLAT_OUT}")
    images, met = simulate(FLAT_OUT_S + WINDOW_S // 10), True  # one meter may be read a little ahead
    print(f"{len(READS)} requests for each reading, of which {2 * len(CODEC.clock_reads)} read the clock")
    for name, until_s, pace in (
        ("flat out", FLAT_OUT_S, FLAT_OUT),
        (f"{speed:g} times real time", PACED_S, speed),
    ):
        rates = harmd_rate(images, until_s, 1 / pace), floor_rate(images, until_s, 1 / pace)
        met &= one_bus.report(name, until_s, *rates, TARGET)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())

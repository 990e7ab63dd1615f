"""The CPU time that four live streams of 4,800 frames a second take, from the kernel's ring to readings.

It needs root, as it runs itself again in a new network namespace, on a veth pair.
"""

import argparse
import asyncio
import multiprocessing
import os
import subprocess
import sys
import time
from dataclasses import replace

from harmd.commands.check.listening import Listener, Received
from harmd.config.meters import SampledValuesMeter
from harmd.simulator.merging_units import merging_simulation, send_streams, sending_port
from harmd.simulator.substation import STADIUM, Meter
from harmd.sources.iec61850.sampled.source import SampledValuesSource, Subscription
from harmd.waveform.readings import EventThresholds

MOST_CORES = 0.5
THIRD = replace(STADIUM.customers[1], name="third", meter=Meter("third-feeder"))
SITE = replace(STADIUM, frequency_hz=60, customers=(*STADIUM.customers, THIRD))
INSIDE = "ip link add name units type veth peer name bus && ip link set units up && ip link set bus up"


def send(seconds: float) -> None:
    with sending_port("units") as port:
        asyncio.run(send_streams(port, merging_simulation(SITE, 1, time.time() + 1), seconds))


async def listen(received: dict[str, Received], seconds: float) -> None:
    meters = [SampledValuesMeter(name=name, sv_id=name, simulated=True) for name in received]
    source = SampledValuesSource("bus", [Subscription(m, SITE.bus, EventThresholds()) for m in meters])
    listening = asyncio.create_task(source.run(Listener(received)))
    await asyncio.sleep(seconds)
    listening.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--outside", help=argparse.SUPPRESS)  # the namespace that it was started in
    options = parser.parse_args()
    namespace = str(os.stat("/proc/self/ns/net").st_ino)  # noqa: PTH116
    if options.outside in (None, namespace):
        again = [
            sys.executable,
            "-m",
            __spec__.name,
            f"--seconds={options.seconds}",
            f"--outside={namespace}",
        ]
        sys.exit(subprocess.call(["unshare", "--net", "sh", "-c", f'{INSIDE} && exec "$@"', "sh", *again]))
    received = {meter.name: Received() for meter in SITE.meters}
    sender = multiprocessing.Process(target=send, args=(options.seconds,))
    sender.start()
    began = time.process_time()
    asyncio.run(listen(received, options.seconds + 2))
    cores = (time.process_time() - began) / options.seconds
    sender.join()
    for name, own in received.items():
        print(f"{name}: {len(own.times)} readings; refused: {dict(own.failures)}")
    print(f"{len(received)} streams take {cores:.3f} of a core; the target is {MOST_CORES}")
    whole = all(len(own.times) >= options.seconds - 2 for own in received.values())
    sys.exit(0 if whole and cores <= MOST_CORES else 1)


if __name__ == "__main__":
    main()

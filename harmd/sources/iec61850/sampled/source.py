"""Listens to the merging units on one network interface. It never sends."""

import asyncio
import math
import socket
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import structlog

from harmd.config import Settings
from harmd.config.meters import SampledValuesMeter
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Detail, Frames
from harmd.core.site import Bus
from harmd.sources.contract import Inlet
from harmd.sources.files.context import listed
from harmd.sources.iec61850 import library
from harmd.sources.iec61850.sampled.decoding import Arrivals, Packet, decode
from harmd.sources.iec61850.sampled.streams import MISHAPS, MeterStreams, SampleRun, StreamError, Timebase
from harmd.waveform.readings import EventThresholds, Framer, mains_hz
from harmd.waveform.samples import OVERLAP_S, Samples

BATCH_S = 0.5  # of frames that are decoded at once
IDLE_S = 0.02  # an interface that is down answers at once, so the loop needs a rest of its own
RETRY_S = 1.0
SILENT_BATCHES = 4  # two seconds
LARGEST_DRIFT_S = 0.75  # beyond half a second another second is nearer; the rest keeps it from flapping
LOG_EVERY_S = 3600.0
HARMLESS = ("repeated", "unsynchronised")  # they cost no reading, so they are only logged

log = structlog.get_logger()


@dataclass
class Harvest:
    """What one batch of Ethernet frames gave."""

    readings: list[Frames] = field(default_factory=list)
    refusals: list[tuple[str, str, str]] = field(default_factory=list)  # as `Inlet.refuse` takes them


class Subscription:
    """One meter's readings: the mean of the windows in each interval. Raises InputError."""

    def __init__(self, meter: SampledValuesMeter, bus: Bus, thresholds: EventThresholds) -> None:
        self.meter, self._phases, self._thresholds = meter, bus.phases, thresholds
        self._streams = streams = MeterStreams(meter, bus.frequency_hz, Timebase(), bus.phases)
        if not (streams.voltages and streams.currents):
            lack = "current" if streams.voltages else "voltage. Name a stream that has one as voltage_from"
            raise InputError(f'meter "{meter.name}": by {meter.scl}, its stream has no {lack}.')
        self.identity = meter, bus.phases, bus.frequency_hz, thresholds, streams.data_sets
        self.timebase: Timebase | None = None
        self._silent = dict.fromkeys(streams.sv_ids, 0)  # batches
        self._totals: Counter[str] = Counter()
        self._logged_at = -math.inf

    def restart(self, timebase: Timebase) -> None:
        self.timebase = timebase
        self._streams.restart(timebase)
        self._framer = Framer(self._streams.nominal_hz, self._thresholds)
        self._held: SampleRun | None = None
        self._windows: Frames | None = None  # of an interval that has not ended
        self._opens = True

    def take(self, decoded: Arrivals, timebase: Timebase, harvest: Harvest) -> None:
        if timebase is not self.timebase or self._streams.drift_s > LARGEST_DRIFT_S:
            self.restart(timebase)
        refusals = dict(self._silences(decoded))
        try:
            for run in self._streams.take(decoded.streams):
                harvest.readings += self._means(self._framed(run))
        except StreamError as error:
            refusals["mismatch"] = str(error)
            self.restart(timebase)
        counts = +self._streams.counts
        self._streams.counts.clear()
        self._totals += counts
        for kind, count in counts.items():
            is_beside_real = kind == "simulated" and not any(self._silent.values())
            if kind not in HARMLESS and not is_beside_real:
                refusals[kind] = f"{count:,} samples were {MISHAPS[kind]}"
        harvest.refusals += [(self.meter.name, reason, detail) for reason, detail in refusals.items()]
        if counts and time.monotonic() - self._logged_at >= LOG_EVERY_S:
            self._logged_at = time.monotonic()
            log.warning("irregular samples so far", meter=self.meter.name, **self._totals)

    def _silences(self, decoded: Arrivals) -> Iterator[tuple[str, str]]:
        heard = sorted({key.sv_id for key in decoded.streams if key.simulated == self.meter.simulated})
        for sv_id in self._silent:
            self._silent[sv_id] = 0 if sv_id in heard else self._silent[sv_id] + 1
            if self._silent[sv_id] >= SILENT_BATCHES:
                kind = "simulated stream" if self.meter.simulated else "stream"
                way_out = f"Check the svID: there is {listed(heard)}" if heard else "Check the cable and VLAN"
                broken = f". {decoded.malformed:,} frames were malformed" if decoded.malformed else ""
                yield "timeout", f'no {kind} "{sv_id}" comes on {self.meter.interface}. {way_out}{broken}'

    def _framed(self, run: SampleRun) -> Frames | None:
        rate_hz, held = self._streams.rate_hz, self._held
        if held is not None and held.first + held.values.shape[1] == run.first:
            run = SampleRun(held.first, np.concatenate([held.values, run.values], axis=1))
        else:
            self._opens = True
        self._held, overlap = run, round(OVERLAP_S * rate_hz)
        if (spare := run.values.shape[1] - overlap) < overlap / 2:
            return None
        self._held = SampleRun(run.first + spare, run.values[:, spare:])
        voltage, current = run.values[: self._phases], run.values[3 : 3 + self._phases]
        samples = Samples(self.meter.name, run.first / rate_hz, rate_hz, voltage, current)
        if self._opens and (found_hz := mains_hz(samples)) not in (None, self._framer.nominal_hz):
            raise StreamError(f"its samples are of a {found_hz} Hz system. Check the bus's frequency_hz")
        opens, self._opens = self._opens, False
        windows = self._framer.frames(samples, opens, closes=False)
        return windows if windows and windows.detail is Detail.PHASORS else None

    def _means(self, windows: Frames | None) -> Iterator[Frames]:
        """Of each interval's most complete windows, so that its voltages and currents are of one time."""
        if windows is None:
            return
        windows = Frames.join([self._windows, windows]) if self._windows else windows
        middle = windows.time - 0.1  # a window lasts 0.2 s
        interval = np.ceil(middle / self.meter.interval_s)
        self._windows = windows[interval == interval[-1]]
        for number in np.unique(interval)[:-1]:
            own = windows[interval == number]
            present = np.isfinite(np.concatenate([own.voltage[..., 0], own.current[..., 0]], axis=1))
            if (best := present[present.sum(axis=1).argmax()]).any():
                whole = own[(present == best).all(axis=1)]
                yield replace(
                    own[:1],
                    time=np.array([round(number * self.meter.interval_s, 6)]),
                    voltage=whole.voltage.mean(axis=0, keepdims=True),
                    current=whole.current.mean(axis=0, keepdims=True),
                    flags=np.bitwise_or.reduce(own.flags, keepdims=True),
                )


class SampledValuesSource:
    """All the work is done on a thread of its own. The kernel holds the frames that come meanwhile."""

    def __init__(self, interface: str, subscriptions: Sequence[Subscription]) -> None:
        self.name = f"sampled-values {interface}"
        self._interface, self._subscriptions = interface, subscriptions
        self._timebase = Timebase()
        self._port: library.PacketPort | None = None
        self._index: int | None = None  # of the interface that the port is on

    def adapt_to(self, wanted: "SampledValuesSource") -> bool:
        self._subscriptions = [
            next((old for old in self._subscriptions if old.identity == new.identity), new)
            for new in wanted._subscriptions
        ]
        return True

    async def run(self, inlet: Inlet) -> None:
        thread, loop = ThreadPoolExecutor(1, "sampled-values"), asyncio.get_running_loop()
        try:
            while True:
                try:
                    harvest = await loop.run_in_executor(thread, self._listen)
                except RunError as error:
                    inlet.report(self.name, str(error))
                    for subscription in self._subscriptions:
                        inlet.refuse(subscription.meter.name, "unreachable", str(error))
                    await asyncio.sleep(RETRY_S)
                    continue
                inlet.report(self.name, "")
                wanted = {subscription.meter.name for subscription in self._subscriptions}
                for frames in harvest.readings:
                    if frames.meter in wanted:
                        inlet.accept(frames)
                for meter, reason, detail in harvest.refusals:
                    if meter in wanted:
                        inlet.refuse(meter, reason, detail)
                await inlet.room()
        finally:
            inlet.report(self.name, "")
            thread.submit(self._close)
            thread.shutdown(wait=False)

    def digest(self, packets: Sequence[Packet]) -> Harvest:
        decoded, harvest = decode(packets), Harvest()
        for subscription in self._subscriptions:
            subscription.take(decoded, self._timebase, harvest)
        return harvest

    def _listen(self) -> Harvest:
        # A socket stays deaf once its interface has been removed, even if another takes that name.
        if (index := _index_of(self._interface)) != self._index:
            self._close()
        port = self._port = self._port or library.open_packet_port(self._interface)
        self._index = index
        packets, until = [], time.monotonic() + BATCH_S
        while time.monotonic() < until:
            if (frame := port.recv()) is None:
                time.sleep(IDLE_S)
            else:
                packets.append(frame[:2])
        return self.digest(packets)

    def _close(self) -> None:
        if (port := self._port) is not None:
            self._port = None
            port.close()


def _index_of(interface: str) -> int | None:
    try:
        return socket.if_nametoindex(interface)
    except OSError:
        return None


def sampled_values_sources(settings: Settings) -> list[SampledValuesSource]:
    """One for each interface. Raises InputError."""
    buses = {party.meter: bus for bus in settings.buses for party in bus.parties}
    by_interface: dict[str, list[Subscription]] = {}
    for meter in settings.meters:
        if isinstance(meter, SampledValuesMeter):
            library.require()
            if meter.interface is None:
                raise InputError(f'meter "{meter.name}": give the interface that its stream comes on.')
            bus, engine = buses[meter.name], settings.engine
            thresholds = EventThresholds(meter.voltage_read_v(bus), engine.dip_pct, engine.swell_pct)
            by_interface.setdefault(meter.interface, []).append(Subscription(meter, bus, thresholds))
    return [SampledValuesSource(interface, own) for interface, own in by_interface.items()]

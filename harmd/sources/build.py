"""From the settings to the sources that read the meters."""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

from harmd.config import Settings
from harmd.config.meters import MmsMeter, ModbusMeter, MqttMeter, SimulatorMeter
from harmd.core.errors import InputError
from harmd.simulator.playback import SimulatorSource
from harmd.sources.contract import Source
from harmd.sources.correction import CorrectedSource, meter_hookups
from harmd.sources.iec61850.mms_reader import NodeReader
from harmd.sources.iec61850.mms_source import MmsSource
from harmd.sources.iec61850.sampled.source import sampled_values_sources
from harmd.sources.modbus.profile import meter_profile
from harmd.sources.modbus.reader import MeterReader
from harmd.sources.modbus.source import ModbusSource
from harmd.sources.mqtt.source import MqttSource

Polled = TypeVar("Polled", ModbusMeter, MmsMeter)
Reader = TypeVar("Reader")


def build_sources(settings: Settings, *, passing: bool = False) -> list[Source]:
    """One source for the broker, one for each Modbus line, MMS device or process bus, and the simulator.

    Nothing connects until a source is run. Raises InputError if a party's meter could never be read.
    `passing` sources leave the MQTT session and journal in the state folder to the daemon that holds it.
    They also correct their readings, which the daemon does only after it has kept them.
    """
    live = {meter.name for meter in settings.meters if meter.source}
    if unread := [name for name in settings.party_meters if name not in live]:
        raise InputError(
            f'meter "{unread[0]}" has no source. Give it a [[meter]] with source = "mqtt", "modbus", '
            '"iec61850", "sampled-values" or "simulator", or use `harmd replay` for a recording.'
        )
    sources: list[Source] = [*_modbus_sources(settings), *_mms_sources(settings)]
    sources += sampled_values_sources(settings)
    if published := [meter for meter in settings.meters if isinstance(meter, MqttMeter)]:
        sources.append(MqttSource(settings.mqtt, published, None if passing else settings.state_dir))
    if simulated := [meter.name for meter in settings.meters if isinstance(meter, SimulatorMeter)]:
        sources.append(SimulatorSource(settings.simulator, simulated))
    hookups = meter_hookups(settings, live=True)
    return [CorrectedSource(source, hookups) for source in sources] if passing and hookups else sources


def _modbus_sources(settings: Settings) -> list[ModbusSource]:
    def reader(meter: ModbusMeter, phases: int | None) -> MeterReader:
        return MeterReader(meter, meter_profile(meter), phases)

    return [ModbusSource(readers) for readers in _readers_by_line(settings, ModbusMeter, reader)]


def _mms_sources(settings: Settings) -> list[MmsSource]:
    return [MmsSource(readers) for readers in _readers_by_line(settings, MmsMeter, NodeReader, ending=".")]


def _readers_by_line(
    settings: Settings, kind: type[Polled], reader: Callable[[Polled, int | None], Reader], ending: str = ""
) -> list[list[Reader]]:
    """`reader` takes a meter and its bus's phases. Its error is given the meter's name, and the `ending`."""
    phases = {party.meter: bus.phases for bus in settings.buses for party in bus.parties}
    readers: dict[str, list[Reader]] = defaultdict(list)
    for meter in settings.meters:
        if isinstance(meter, kind):
            try:
                readers[meter.line].append(reader(meter, phases.get(meter.name)))
            except InputError as error:
                raise InputError(f'meter "{meter.name}": {error}{ending}') from None
    return list(readers.values())

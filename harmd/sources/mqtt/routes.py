"""Which meters read each topic, and how."""

from collections.abc import Sequence

from harmd.config.meters import MqttMeter, MqttSettings
from harmd.errors import InputError
from harmd.sources.mqtt.mapping import Mapper
from harmd.sources.mqtt.payload import Parser, parse_own
from harmd.spelling import did_you_mean

Routes = dict[str, dict[str, Parser]]  # by topic, then meter


def build_routes(settings: MqttSettings, meters: Sequence[MqttMeter]) -> Routes:
    """Raises InputError if a mapping is unknown, or two meters would take the same readings."""
    sharing: dict[str, list[MqttMeter]] = {}
    for meter in meters:
        for other in sharing.setdefault(meter.topic, []):
            if not _differ(meter, other):
                raise InputError(
                    f'meters "{other.name}" and "{meter.name}" share the topic "{meter.topic}"; each needs '
                    "its own, or a mapping and a where that tells its records apart"
                )
        sharing[meter.topic].append(meter)
    return {topic: {m.name: _parser(settings, m) for m in readers} for topic, readers in sharing.items()}


def _differ(one: MqttMeter, other: MqttMeter) -> bool:
    if one.mapping is None or other.mapping is None:
        return False
    apart = any(other.where.get(path, wanted) != wanted for path, wanted in one.where.items())
    return apart or one.mapping != other.mapping


def _parser(settings: MqttSettings, meter: MqttMeter) -> Parser:
    if meter.mapping is None:
        return parse_own
    mappings = {mapping.name: mapping for mapping in settings.mappings}
    if meter.mapping not in mappings:
        hint = did_you_mean(meter.mapping, list(mappings)) or " Add an [[mqtt.mapping]] of that name."
        raise InputError(f'meter "{meter.name}": mapping "{meter.mapping}" is not defined.{hint}')
    return Mapper(mappings[meter.mapping], meter.where).parse

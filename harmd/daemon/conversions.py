"""How each live meter's values become primary ones, and whether that has changed since a bus last learnt.

A conversion is the meter's ratios, polarity and wiring, wherever they are stated, with a digest of its
profile or mapping as `map`. The provenance records it, so a change is found at a restart as at a reload.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from harmd.config import Settings
from harmd.config.angles import AngleConvention
from harmd.config.meters import (
    FieldMapping,
    Hookup,
    MeterSettings,
    MmsMeter,
    ModbusMeter,
    MqttMeter,
    SampledValuesMeter,
)
from harmd.core.site import Bus
from harmd.sources.iec61850.sampled.streams import channel_choice
from harmd.sources.modbus.profile import meter_profile
from harmd.store.database import Store
from harmd.store.provenance import recorded_meters

Conversion = dict[str, Any]

MAP_DIGITS = 12  # enough to tell one profile or mapping from another
_UNSTATED: Conversion = {
    "ct_ratio": 1,
    "vt_ratio": 1,
    "reversed_cts": [],
    "missing_ct": None,
    "line_to_line": False,
    **dict.fromkeys(AngleConvention.model_fields),
}
# The keys of a profile or a mapping that do not bear on a reading's values.
_BESIDE_THE_VALUES = {
    *("name", "description", "largest_read", "ranges", "clock", "event", "frequency", "primary"),
    *("records", "time", "time_unit", "orders", "flag", *Hookup.model_fields),
}


def conversions(settings: Settings) -> dict[str, Conversion]:
    """By meter, with the profiles as their files are now. Raises InputError."""
    mappings = {mapping.name: mapping for mapping in settings.mqtt.mappings}
    return {meter.name: _conversion(meter, mappings) for meter in settings.meters}


def converted_otherwise(store: Store, bus: Bus, now: Mapping[str, Conversion]) -> list[str]:
    """The bus's meters whose readings gave other values when the daemon last recorded its settings."""
    then = recorded_meters(store, bus.name)
    meters = [party.meter for party in bus.parties if party.meter in then and party.meter in now]
    return [meter for meter in meters if _differ(then[meter], now[meter])]


def _conversion(meter: MeterSettings, mappings: Mapping[str, FieldMapping]) -> Conversion:
    profile = meter_profile(meter) if isinstance(meter, ModbusMeter) else None
    mapping = mappings.get(meter.mapping or "") if isinstance(meter, MqttMeter) else None
    stated = (profile or meter).model_dump(mode="json", include=set(Hookup.model_fields), exclude_none=True)
    stated |= meter.angle_keys()
    if isinstance(meter, SampledValuesMeter):
        return stated | {"map": hashlib.sha256(channel_choice(meter).encode()).hexdigest()[:MAP_DIGITS]}
    if isinstance(meter, MmsMeter):
        return stated | {"map": f"{meter.holds or ''}:{meter.rms_node or ''}"}
    if (layout := profile or mapping) is None:
        return stated
    values = layout.model_dump(mode="json", exclude=_BESIDE_THE_VALUES, exclude_defaults=True)
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
    return stated | {"map": digest[:MAP_DIGITS]}


def _differ(recorded: Conversion, now: Conversion) -> bool:
    """The first release recorded no `map`, nor what a profile states, so those count as unchanged."""
    is_partial = "profile" in recorded and "map" not in recorded
    then, now = _UNSTATED | (now if is_partial else {}) | recorded, _UNSTATED | now
    if "map" in then and then["map"] != now.get("map"):
        return True
    then["reversed_cts"], now["reversed_cts"] = set(then["reversed_cts"]), set(now["reversed_cts"])
    return any(then[key] != now[key] for key in _UNSTATED)

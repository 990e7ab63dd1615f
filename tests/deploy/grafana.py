"""What Grafana does to a dashboard's queries, and its own models of a dashboard's JSON."""

import enum
import json
import re
import typing

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.build import FOLDER

BOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}

_VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)(?::(\w+))?\}")
_SPECIAL = re.compile(r"[\\^$*+?.()|\[\]{}/]")  # as in escapeRegex of @grafana/data


def interpolate(query, values, start_s, end_s, interval="10m"):
    """The browser fills in the variables, each a list of the chosen values; and the server, the times."""

    def fill(match):
        name = match[1] or match[2]
        if name in ("timeFilter", "__interval"):
            return match[0]
        assert match[3] == "regex", f"${name} needs the regex format: any other lets a name end the query"
        escaped = [_SPECIAL.sub(r"\\\g<0>", value) for value in values[name]]
        return escaped[0] if len(escaped) == 1 else f"({'|'.join(escaped)})"

    span = f"time >= {start_s * 1000:.0f}ms and time <= {end_s * 1000:.0f}ms"
    return _VARIABLE.sub(fill, query).replace("$timeFilter", span).replace("$__interval", interval)


def misfits(model, given):
    """The places in `given` that a model of grafana-foundation-sdk has no such key or value for."""
    parsed = model.from_json(given)
    return [*_lost(given, json.loads(JSONEncoder().encode(parsed))), *_not_choices(parsed)]


def _lost(given, kept, place=""):
    if isinstance(given, dict) and isinstance(kept, dict):
        for key, value in given.items():
            yield from _lost(value, kept.get(key), f"{place}.{key}")
    elif isinstance(given, list) and isinstance(kept, list):
        for value, other in zip(given, kept, strict=True):
            yield from _lost(value, other, place)
    elif given != kept:
        yield place


def _not_choices(parsed):
    if isinstance(parsed, list):
        for item in parsed:
            yield from _not_choices(item)
    elif type(parsed).__module__.startswith("grafana_foundation_sdk") and not isinstance(parsed, enum.Enum):
        for name, hint in typing.get_type_hints(type(parsed)).items():
            value = getattr(parsed, name, None)
            choices = [kind for kind in (hint, *typing.get_args(hint)) if isinstance(kind, enum.EnumType)]
            if choices and value is not None and value not in list(choices[0]):
                yield f"{name} = {value}"
            yield from _not_choices(value)

"""What programs can rely on, one fact to a line. An addition only adds lines, unless it is required."""

import csv
import dataclasses
import inspect
import json
import re
import typing
import urllib.error
from contextlib import suppress

import numpy as np
import typer

import harmd as package
from harmd.cli import app
from harmd.config import Settings
from tests.released.running import NEXT_WINDOW, Site, harmd, sql, unpack, wait_for
from tests.servers import fetch

TABLES = ("alert", "compliance", "contribution", "contribution_live", "indices", "pair", "thevenin", "window")
ROUTES = (
    *("/", "/?bus=angles", "/static/harmd.css", "/static/page.js", "/metrics", "/healthz"),
    *("/api/v1/buses", "/api/v1/shares?bus=angles", "/api/v1/shares?bus=none", "/api/v1/shares"),
    "/api/v1/rows/contribution?bus=angles&party=stadium&phase=all&order=5&status=measured&limit=6",
    "/api/v1/rows/thevenin?bus=angles&component=negative&start=2026-01-05T06:00Z&end=2026-01-06T06:00Z",
    "/api/v1/rows/alert?bus=silent&kind=silent_meter",
    *(f"/api/v1/rows/{table}?bus=silent" for table in TABLES),
)


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        place = f"command harmd {name}".strip()
        yield f"{place} requires {[p.opts[0] for p in command.params if p.required]}"
        for each in command.params:
            repeats = each.multiple or each.nargs == -1
            takes = "no value" if getattr(each, "is_flag", False) else "values" if repeats else "a value"
            for spelling in (*each.opts, *each.secondary_opts):
                yield f"{place} {spelling} takes {takes}, by default {each.default}"
                if typing.get_origin(kind := each.type_descriptor.annotation) is typing.Literal:
                    yield from (f"{place} {spelling} may be {choice}" for choice in typing.get_args(kind))


def settings():
    schema = Settings.model_json_schema()

    def facts(place, node):
        if "$ref" in node:
            yield from facts(place, schema["$defs"][node["$ref"].rpartition("/")[2]])
        if "default" in node and not isinstance(node["default"], dict):
            yield f"setting {place} is by default {json.dumps(node['default'])}"
        if "type" in node:
            yield f"setting {place} takes {node['type']}"
        for value in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"setting {place} may be {json.dumps(value)}"
        for choice in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            yield from facts(place, choice)
        if "items" in node:
            yield from facts(f"{place}[]", node["items"])
        if "properties" in node:
            if source := node["properties"].get("source", {}).get("const"):
                place += f"({source})"
            yield f"setting {place} requires {sorted(node.get('required', ()))}"
            for key, child in node["properties"].items():
                yield from facts(f"{place}.{key}", child)

    yield from facts("site", schema)
    yield f"setting variables begin {Settings.model_config['env_prefix']}"
    yield f"setting variables nest by {Settings.model_config['env_nested_delimiter']}"


def python():
    for name in package.__all__:
        thing = getattr(package, name)
        yield from _class(name, thing) if inspect.isclass(thing) else _signature(name, thing)
    yield f"python InputError is a ValueError: {issubclass(package.InputError, ValueError)}"
    parts = package.superpose({name: package.Equivalent(1 + 1j, 1) for name in "ab"})
    yield from _fields("superpose()[party]", type(parts["a"]))
    for field in dataclasses.fields(package.Results):
        yield from _fields(f"Results.{field.name}[]", *field.type.__args__)


def _class(name, kind):
    if issubclass(kind, Exception):
        return
    if hasattr(kind, "model_fields"):  # by keyword only
        fields = kind.model_fields
        yield f"python {name} requires {sorted(key for key in fields if fields[key].is_required())}"
        yield from (f"python {name}.{key} is by default {field.default!r}" for key, field in fields.items())
    else:
        yield from _signature(name, kind)
        yield from _fields(name, kind)
    for member in sorted(dir(kind)):
        found = inspect.getattr_static(kind, member)
        code = found.fget if isinstance(found, property) else getattr(found, "__func__", found)
        if not (inspect.isfunction(code) and code.__module__.startswith("harmd")):
            continue
        if member in ("__len__", "__getitem__", "__bool__"):
            yield f"python {name} has {member}"
        elif not member.startswith("_"):
            yield f"python {name} has {member}"
            if not isinstance(found, property):
                yield from _signature(f"{name}.{member}", getattr(kind, member))


def _fields(name, kind):
    if hasattr(kind, "_fields"):
        yield from (f"python {name}[{at}] is {field}" for at, field in enumerate(kind._fields))
    elif dataclasses.is_dataclass(kind):
        yield from (f"python {name} has {field.name}" for field in dataclasses.fields(kind))


def _signature(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    yield f"python {name}() requires {[p.name for p in parameters if p.default is p.empty]}"
    for at, each in enumerate(parameters):
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"python {name}() takes {each.name}=" + (
                "" if each.default is each.empty else repr(each.default)
            )
        if each.kind is not each.KEYWORD_ONLY:
            yield f"python {name}() takes {each.name} in place {at}"


def csv_columns(folder):
    """Of every file that a command writes."""
    unpack("replay", folder)
    what_if = ["--store", "out", "--bus", "angles", "--size-active-filter", "party=stadium"]
    harmd("what-if", *what_if, cwd=folder)
    simulated = ["--write-readings", "frames.csv", "--write-config", "simulated.toml", "--duration", 660]
    harmd("simulate", *simulated, cwd=folder)
    harmd("replay", "frames.csv", "--config", "simulated.toml", "--out", "replay", cwd=folder)
    _write_switching(folder / "wave.txt")
    harmd("convert", "wave.txt", "--out", "converted.csv", cwd=folder)
    harmd("impedance", "wave.txt", "--out", "impedance", cwd=folder)
    for path in sorted(folder.rglob("*.csv")):
        with path.open(encoding="utf-8-sig", newline="") as file:
            for at, column in enumerate(next(csv.reader(file)), 1):
                yield f"csv {path.relative_to(folder)} column {at} is {column}"


def _write_switching(path):
    """A load doubles behind a resistance."""
    time = np.arange(12_800) / 6400
    turn = 2 * np.pi * 50 * time
    current = np.where(time < 1, 20, 40) * (np.cos(turn) + 0.2 * np.cos(5 * turn))
    voltage = 325 * np.cos(turn) - 0.2 * current
    np.savetxt(path, np.c_[time, voltage, current], "%.8f", ",", header="time_s,v_l1,i_l1", comments="")


def served(folder, broker, influxdb):
    """What a daemon gives on its routes and to InfluxDB."""
    site = Site(unpack("daemon", folder), broker, influxdb)
    for table in TABLES:
        _add_a_full_row(site.store, table)
    with site.running():
        wait_for(lambda: influxdb.query("SELECT * FROM meter") and not site.health()["outbox"]["pending"])
        wait_for(lambda: all(influxdb.query(f'SELECT * FROM "{table}" LIMIT 1') for table in TABLES))
        lines = [line for route in ROUTES for line in _route(site.url, route)]
        metrics = fetch(f"{site.url}/metrics").decode()
    lines += [f"metric {name} is a {kind}" for name, kind in re.findall(r"# TYPE (harmd\S+) (\S+)", metrics)]
    for name, labels in re.findall(r"^(harmd\w+)\{(.*)\}", metrics, re.MULTILINE):
        lines += [f"metric {name} has the label {label}" for label in re.findall(r'(\w+)="', labels)]
    for name in (*TABLES, "daemon", "meter"):
        # A new tag would split each series in two, so the tags are one fact.
        tags = sorted(row["tagKey"] for row in influxdb.query(f'SHOW TAG KEYS FROM "{name}"'))
        lines.append(f"influx {name} has the tags {tags}")
        fields = influxdb.query(f'SHOW FIELD KEYS FROM "{name}"')
        lines += [f"influx {name} has the {row['fieldType']} {row['fieldKey']}" for row in fields]
    return lines


def _add_a_full_row(store, table):
    """InfluxDB learns of a field only from a point that has it."""
    columns = sql(store, "SELECT name, type FROM pragma_table_info(?) WHERE name != 'seq'", table)
    row = {column["name"]: "1" if column["type"] == "TEXT" else 1 for column in columns}
    row |= {"time": NEXT_WINDOW - 86400, "bus": "silent"}
    names = ", ".join(f'"{name}"' for name in row)
    sql(store, f'INSERT INTO "{table}" ({names}) VALUES ({", ".join("?" * len(row))})', *row.values())


def _route(url, route):
    try:
        status, body = 200, fetch(url + route)
    except urllib.error.HTTPError as error:
        status, body = error.code, error.read()
    yield f"route {route} answers {status}"
    with suppress(json.JSONDecodeError):
        yield from (f"route {route} gives {key}" for key in sorted(set(_keys(json.loads(body), ""))))


def _keys(value, place):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{place}[]")
    elif isinstance(value, dict):
        by_name = place in (".meters", ".tasks", ".notifiers", ".meters.*.dropped")
        for key, item in value.items():
            yield (inner := f"{place}.{'*' if by_name else key}")
            yield from _keys(item, inner)

"""Settings as TOML, and an inferred site as a commented site.toml that is told apart from an edited one."""

import hashlib
import json
import textwrap
from collections.abc import Mapping, Sequence

from harmd.config.inference import InferredBus
from harmd.core.frames import PHASES

TomlTable = Mapping[str, object]

COMMENT_WIDTH = 100
REVERSED = "its current is counted out of the bus, and an incomer's must be counted into it"


def toml_table(header: str, table: TomlTable, comments: Mapping[str, str] | None = None) -> str:
    """Each of the `comments` stands above its key."""
    lines = [f"{_comment((comments or {}).get(key, ''))}{key} = {_value(table[key])}\n" for key in table]
    return "".join([header, "\n", *lines])


def commented_site(buses: Sequence[InferredBus], heading: str) -> str:
    """For recordings. `is_unedited` recognises it, so that the next replay may replace it."""
    body = live_site(buses, heading, ())
    return f"{_seal(body)}\n{body}"


def live_site(buses: Sequence[InferredBus], heading: str, meters: Sequence[tuple[TomlTable, str]]) -> str:
    """Each of `meters` is a [[meter]] and its comment. Nothing ever replaces this text."""
    tables = [_comment(heading)]
    hookups = {table["name"]: dict(table) for table, _ in meters}
    comments = {table["name"]: comment for table, comment in meters}
    turned = set[object]()
    for each in buses:
        bus = each.bus
        keys = bus.model_dump(include={"name", "nominal_kv", "frequency_hz", "wiring"})
        hint = _comment("The supply's short-circuit power narrows the intervals, if you know it:")
        tables.append(f"{toml_table('[[bus]]', keys, each.reasons)}{hint}# fault_level_mva = 250\n")
        parties = [toml_table("[[bus.party]]", party.model_dump(exclude_none=True)) for party in bus.parties]
        tables.append(_comment(each.reasons["party"]) + "\n".join(parties))
        for meter in each.reversed_meters:
            hookup = hookups.setdefault(meter, {"name": meter})
            stated = hookup.get("reversed_cts")  # these were turned before the current was judged
            hookup["reversed_cts"] = [
                phase for phase in PHASES[: bus.phases] if not (isinstance(stated, tuple) and phase in stated)
            ]
            turned.add(meter)
    for name, hookup in hookups.items():
        reasons = {"reversed_cts": REVERSED} if name in turned else {}
        tables.append(_comment(comments.get(name, "")) + toml_table("[[meter]]", hookup, reasons))
    return "\n".join(tables)


def assumptions(buses: Sequence[InferredBus]) -> list[str]:
    """The same in a few lines, for the terminal."""
    lines = []
    for each in buses:
        bus = each.bus
        values = bus.model_dump() | {"party": ", ".join(f'"{p.name}" ({p.role})' for p in bus.parties)}
        lines.append(f'Assumed for bus "{bus.name}":')
        lines += [f"  {key} = {values[key]}: {reason}." for key, reason in each.reasons.items()]
        lines += [f'  reversed_cts for "{meter}": {REVERSED}.' for meter in each.reversed_meters]
    return lines


def is_unedited(text: str) -> bool:
    """Whether it is just as `commented_site` gave it."""
    first, _, body = text.partition("\n")
    return first == _seal(body)


def _seal(body: str) -> str:
    digest = hashlib.sha256(body.encode()).hexdigest()[:16]
    return f"# Written by harmd, which never replaces this file once you edit it. Checksum 1:{digest}"


def _value(value: object) -> str:
    """JSON's texts, numbers and lists are TOML's too, except that TOML forbids a bare DEL."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in text[:1].upper() + text[1:])
    lines = textwrap.wrap(printable, COMMENT_WIDTH, break_on_hyphens=False, break_long_words=False)
    return "".join(f"# {line}\n" for line in lines)

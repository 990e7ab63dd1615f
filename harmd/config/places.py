"""Where in a TOML file a value stands, in words and as a line."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Address = tuple[str | int, ...]  # keys and list positions, from the top of the file down

_HEADER = re.compile(r"\s*(\[\[?)([\w\s.\"'-]+)\]\]?\s*(#.*)?$")
_KEY = re.compile(r"\s*([\w\s.\"'-]+?)\s*=")


@dataclass(frozen=True)
class Document:
    """A TOML file, as text and as parsed."""

    path: Path
    text: str
    data: dict[str, Any]

    def place(self, address: Address) -> str:
        """Such as `site.toml, line 9, bus "pcc", party "stadium", role`."""
        lines = _lines(self.text)
        nearest = next((address[:n] for n in range(len(address), 0, -1) if address[:n] in lines), None)
        line = [f"line {lines[nearest]}"] if nearest else []
        return ", ".join([str(self.path), *line, *self._words(address)])

    def _words(self, address: Address) -> list[str]:
        words: list[str] = []
        value: Any = self.data
        joins = False
        for step in address:
            value = child(value, step)
            if isinstance(step, int):
                name = child(value, "name")
                words[-1] += f' "{name}"' if isinstance(name, str) and name.isprintable() else f" #{step + 1}"
            elif joins:
                words[-1] += f".{step}"
            else:
                words.append(step)
            joins = isinstance(step, str)
        return words


def child(value: object, step: str | int) -> Any:
    """One step down into parsed TOML, or None if there is no such step."""
    if isinstance(value, dict):
        return value.get(step)
    if isinstance(value, list) and isinstance(step, int) and step < len(value):
        return value[step]
    return None


def _lines(text: str) -> dict[Address, int]:
    """The line of each header and key. What an inline table holds is found by the table's own key."""
    lines: dict[Address, int] = {}
    latest: dict[Address, int] = {}  # the position reached in each array of tables
    table: Address = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            *parents, name = _dotted(header[2])
            table = ()
            for parent in parents:
                table += (parent,)
                table += (latest[table],) if table in latest else ()
            table += (name,)
            lines.setdefault(table, number)
            if header[1] == "[[":
                latest[table] = latest.get(table, -1) + 1
                table += (latest[table],)
                lines[table] = number
        elif key := _KEY.match(line):
            lines.setdefault(table + _dotted(key[1]), number)
    return lines


def _dotted(key: str) -> tuple[str, ...]:
    return tuple(part.strip(" \t\"'") for part in key.split("."))

"""Writes the manual's reference from the code: `python scripts/reference.py`.

A setting or column is described by the docstring under its field, and an option by its help. Each page
keeps the text above its marker.
"""

import ast
import inspect
import json
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from harmd.cli import app
from harmd.config import Settings
from harmd.config.meters import AnyMeter
from harmd.core.results import Compliance
from harmd.quality.classical import Flow
from harmd.sinks import csv_files

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- The rest of this page is generated from the code: see architecture.md. -->\n"


def table(head: Sequence[str], entries: Iterable[Sequence[str]]) -> str:
    """Names with the same description share a row."""
    names: dict[tuple[str, ...], list[str]] = {}
    for name, *cells in entries:
        names.setdefault(tuple(cells), []).append(name)
    rows = [(", ".join(shared), *cells) for cells, shared in names.items()]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def code(values: Iterable[object]) -> str:
    return ", ".join(f"`{value}`" for value in values)


def parts(hint: Any) -> Iterator[Any]:
    """A type, and all that it is made of."""
    yield hint
    for argument in get_args(hint):
        yield from parts(argument)


def choices(hint: Any) -> str:
    """The sentence that lists a type's literal values, if it has any."""
    values = [value for part in parts(hint) if get_origin(part) is Literal for value in get_args(part)]
    return f" Values: {code(sorted(value for value in values if value != ''))}." if values else ""


@cache
def docstrings(owner: type) -> dict[str, str]:
    body = ast.parse(inspect.getsource(owner)).body[0].body
    return {
        field.target.id: " ".join(text.value.value.split())
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def description(owner: type, name: str) -> str:
    for parent in owner.__mro__:
        if parent.__module__.startswith("harmd.") and name in docstrings(parent):
            return docstrings(parent)[name]
    raise SystemExit(f"{inspect.getfile(owner)}: put a docstring under the field {owner.__name__}.{name}.")


# Settings


def models_in(field: FieldInfo) -> list[type[BaseModel]]:
    return [part for part in parts(field.annotation) if inspect.isclass(part) and issubclass(part, BaseModel)]


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, (), {}, "") else f"`{json.dumps(value, default=str)}`"


def bounds(field: FieldInfo) -> str:
    """The range of a number that has an upper end."""
    ends = {key: getattr(rule, key) for rule in field.metadata for key in ("ge", "le") if hasattr(rule, key)}
    if "le" not in ends:
        return ""
    return f" ({ends['ge']:.12g} to {ends['le']:.12g})" if "ge" in ends else f" (up to {ends['le']:.12g})"


def settings_table(
    model: type[BaseModel], heading: str, path: str = "", skip: Iterable[str] = ()
) -> list[str]:
    """The section for one table of the file, and those for the tables within it."""
    rows, inner = [], []
    for name, field in sorted(model.model_fields.items(), key=lambda item: not item[1].is_required()):
        key = field.alias or name
        if name in skip:
            continue
        if not (models := models_in(field)):
            meaning = description(model, name) + choices(field.annotation)
            rows.append((f"`{key}`", default(field) + bounds(field), meaning))
        elif len(models) > 1:
            inner += meter_tables(models)
        else:
            title = f"`[[{path}{key}]]`" if get_origin(field.annotation) is tuple else f"`[{path}{key}]`"
            inner += settings_table(models[0], title, f"{path}{key}.")
    head = ("Key", "Default (range)", "Meaning")
    return [f"## {heading}", inspect.getdoc(model), table(head, rows), *inner] if rows else inner


def meter_tables(models: Iterable[type[BaseModel]]) -> list[str]:
    """The keys that all meters share, and then each source's own."""
    blocks = settings_table(AnyMeter, "`[[meter]]`", "meter.")
    for model in models:
        heading = f'`source = "{model.model_fields["source"].default}"`'
        blocks += settings_table(model, heading, skip={"source", *AnyMeter.model_fields})
    return blocks


# Columns


def columns() -> Iterator[str]:
    for name, row in (csv_files.ROWS | {"compliance": Compliance, "directions": Flow}).items():
        hints = get_type_hints(row)
        named = {column: column for column in row._fields if column not in ("time", "bus", "restated")}
        if row is Compliance:
            named["time"] = "end"
        rows = [
            (f"`{shown}`", description(row, field) + choices(hints[field])) for field, shown in named.items()
        ]
        yield from (f"### {name}.csv", inspect.getdoc(row), table(("Column", "Meaning"), rows))


# Commands


def option_row(option: Any) -> tuple[str, str]:
    names = option.opts if option.opts[0].startswith("-") else []
    meaning = option.help + choices(option.type_descriptor.annotation)
    if option.required and names:
        meaning += " Required."
    elif option.default:
        meaning += f" Default: `{option.default}`."
    return code([" ".join(filter(None, [", ".join(names), option.metavar]))]), meaning


def commands() -> Iterator[str]:
    first_use: dict[tuple[str, str], str] = {}
    for name, command in typer.main.get_command(app).commands.items():
        rows, repeated = [], {}
        for option in command.params:
            row = option_row(option)
            if first_use.setdefault(row, name) == name:
                rows.append(row)
            else:
                repeated.setdefault(first_use[row], []).append(option.opts[0])
        rows += [(code(flags), f"As for [`{other}`](#harmd-{other}).") for other, flags in repeated.items()]
        summary = command.help.partition("\n\n")[0]
        yield from (f"## `harmd {name}`", summary, table(("Option", "Meaning"), rows))


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    generated = {
        DOCS / "configuration.md": settings_table(Settings, "Top level"),
        DOCS / "formats.md": columns(),
        DOCS / "commands.md": commands(),
    }
    return {
        path: "\n\n".join([path.read_text("utf-8").partition(MARKER)[0] + MARKER.strip(), *blocks]) + "\n"
        for path, blocks in generated.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8")

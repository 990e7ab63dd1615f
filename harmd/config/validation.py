"""Makes pydantic's errors fit for a person: it mends those of letter case, and explains the rest.

A value is quoted only if it is a choice from a list, so no secret is.
"""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from harmd.config.toml_file import Address, child
from harmd.core.wording import did_you_mean

SettingFault = tuple[Address, str]

_TABLE_TYPES = ("model_type", "model_attributes_type", "dict_type")


def respelt(
    data: dict[str, Any], model: type[BaseModel], check: Callable[[dict[str, Any]], object]
) -> dict[str, Any]:
    """`data` with its keys, and its values that are chosen from a list, in the letter case of `model`.

    Only what `check` refuses is changed, so names and secrets never are.
    """
    data = copy.deepcopy(data)
    for key in [key for key in data if key.lower() in keys_at(model, ()) and key.lower() not in data]:
        data[key.lower()] = data.pop(key)  # BaseSettings takes these in any case, but reports them in its own
    while True:
        try:
            check(data)
        except ValidationError as error:
            if sum(_mend(detail, data, model) for detail in error.errors()):
                continue
        return data


def explain(error: ValidationError, model: type[BaseModel], data: dict[str, Any]) -> list[SettingFault]:
    """Each fault once: a misspelt key is not also reported as a missing one."""
    details = [(_address_of(detail, data), detail) for detail in error.errors()]
    faults = [(address, _cause(detail, address, model)) for address, detail in details]
    return [
        fault
        for fault, (address, detail) in zip(faults, details, strict=True)
        if not _follows_from_another(address, detail["type"], faults)
    ]


def unknown_key(model: type[BaseModel], address: Address) -> str:
    """The cause for a key that its table does not have."""
    key = str(address[-1])
    known = [name for name in keys_at(model, address[:-1]) if name != key]
    return "unknown key." + (did_you_mean(key, known) or f" Known keys: {', '.join(known)}.")


def keys_at(model: type[BaseModel], table: Address) -> list[str]:
    """The keys that a table may have."""
    models = [model]
    for step in table:
        if isinstance(step, str):
            fields = [field for m in models for key, field in _fields(m).items() if key == step]
            models = [inner for field in fields for inner in _models_in(field.annotation)]
    return list(dict.fromkeys(key for m in models for key in _fields(m)))


def _address_of(detail: ErrorDetails, data: dict[str, Any]) -> Address:
    """Pydantic's location, less the steps that name a member of a union and stand in no file."""
    address: Address = ()
    value: Any = data
    for position, step in enumerate(detail["loc"], 1):
        if child(value, step) is not None or (detail["type"] == "missing" and position == len(detail["loc"])):
            address += (step,)
            value = child(value, step)
    return (*address, "source") if detail["type"] == "unknown_source" else address


def _follows_from_another(address: Address, kind: str, faults: list[SettingFault]) -> bool:
    if kind == "too_short":  # pydantic counts a list without its faulty items
        return any(other != address and other[: len(address)] == address for other, _ in faults)
    return kind == "missing" and any(
        other[:-1] == address[:-1] and cause.endswith(f'"{address[-1]}"?') for other, cause in faults
    )


def _cause(detail: ErrorDetails, address: Address, model: type[BaseModel]) -> str:
    kind, context = detail["type"], detail.get("ctx", {})
    header = ".".join(step for step in address if isinstance(step, str))
    holds_tables = bool(keys_at(model, address))
    if (
        kind == "extra_forbidden"
        and address[:1] == ("meter",)
        and address[-1] in keys_at(model, address[:-1])
    ):
        return "this key belongs to another kind of meter. Check the meter's `source`."
    if kind == "extra_forbidden" and address:
        return unknown_key(model, address)
    if kind in ("missing", "too_short") and holds_tables:
        return f"missing. Add a [[{header}]] table."
    if kind == "missing":
        return "missing. This key is required."
    if kind == "literal_error":
        return _not_a_choice(detail["input"], context["expected"])
    if kind == "unknown_source":
        return _not_a_choice(child(detail["input"], "source"), detail["msg"].removeprefix("source must be "))
    if kind in ("tuple_type", "list_type"):
        return f"must be written [[{header}]], with two brackets." if holds_tables else "must be a list."
    if kind == "string_pattern_mismatch" and address[-1] == "host":
        return "must be a host name or an address, with no scheme or path."
    if kind in _TABLE_TYPES:
        return f"must be a table, such as [{header}]."
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return message if message.endswith((".", "?")) else message + "."


def _not_a_choice(value: object, choices: str) -> str:
    choices = choices.replace("'", '"')
    if not isinstance(value, str):
        return f"must be {choices}, in quotes." if '"' in choices else f"must be {choices}."
    if '"' not in choices:
        return f"must be {choices}, with no quotes."
    return f'must be {choices}, not "{value}".' + did_you_mean(value, re.findall(r'"(.*?)"', choices))


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _mend(detail: ErrorDetails, data: dict[str, Any], model: type[BaseModel]) -> bool:
    address = _address_of(detail, data)
    table: Any = data
    for step in address[:-1]:
        table = child(table, step)
    if not address or (written := child(table, key := address[-1])) is None:
        return False
    if detail["type"] == "extra_forbidden" and isinstance(key, str):
        if key.lower() in table or key.lower() not in keys_at(model, address[:-1]):
            return False
        table[key.lower()] = table.pop(key)
        return True
    if detail["type"] in ("literal_error", "unknown_source") and isinstance(written, str):
        choices = re.findall(r"""['"](.*?)['"]""", detail["msg"])
        alike = [choice for choice in choices if choice.casefold() == written.strip().casefold()]
        if len(alike) == 1 and alike[0] != written:
            table[key] = alike[0]
            return True
    return False

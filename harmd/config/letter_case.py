"""Lets keys, and values that are chosen from a list, be written in any letter case."""

import copy
import re
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from harmd.config.faults import address_of, keys_at
from harmd.config.places import child


def respelt(
    data: dict[str, Any], model: type[BaseModel], check: Callable[[dict[str, Any]], object]
) -> dict[str, Any]:
    """`data` as `model` spells it. Only what `check` refuses is changed, so names and secrets never are."""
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


def _mend(detail: ErrorDetails, data: dict[str, Any], model: type[BaseModel]) -> bool:
    address = address_of(detail, data)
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

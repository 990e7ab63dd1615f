"""The changes, as the command line spells them: `kvar=1200,earthed=yes`."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from pydantic import ValidationError

from harmd.advice.changes import ActiveFilter, Add, Bank, Change, FaultLevel, Remove, Scale, TunedFilter
from harmd.engine.site import Section
from harmd.errors import InputError
from harmd.spelling import did_you_mean

Kind = TypeVar("Kind", bound=Section)
EQUIPMENT: dict[str, type[Bank] | type[ActiveFilter]] = {
    "bank": Bank,
    "filter": TunedFilter,
    "active-filter": ActiveFilter,
}


def parse_changes(
    added: Mapping[str, Sequence[str] | None],
    removed: Mapping[str, Sequence[str] | None],
    scales: Sequence[str] | None,
    fault_level_mva: float | None,
) -> list[Change]:
    """`added` and `removed` are keyed as `EQUIPMENT` is."""
    changes: list[Change] = []
    for name, kind in EQUIPMENT.items():
        for text in removed.get(name) or ():
            place = f"--remove-{name} {text}"
            values = parse_fields(place, text)
            party = values.get("party") if kind is ActiveFilter else values.pop("party", None)
            if party is None:
                raise InputError(f"{place}: say whose it is, by adding party=NAME.")
            changes.append(Remove(equipment=checked(place, kind, values), party=party))
    for name, kind in EQUIPMENT.items():
        for text in added.get(name) or ():
            place = f"--add-{name} {text}"
            changes.append(Add(equipment=checked(place, kind, parse_fields(place, text))))
    for text in scales or ():
        party, _, factor = text.rpartition("=")
        if not party:
            raise InputError(f"--scale {text}: give a party and a factor, such as stadium=0.5.")
        changes.append(checked(f"--scale {text}", Scale, {"party": party, "factor": factor}))
    if fault_level_mva is not None:
        changes.append(checked("--fault-level-mva", FaultLevel, {"mva": fault_level_mva}))
    return changes


def parse_fields(place: str, text: str) -> dict[str, str]:
    """A comma separates only where a key follows it, so a party's name may hold one."""
    values = {}
    for field in re.split(r",\s*(?=[\w-]+\s*=)", text):
        key, equals, value = (part.strip() for part in field.partition("="))
        if not equals:
            raise InputError(f"{place}: give KEY=VALUE with commas between, such as kvar=1200,earthed=yes.")
        if key in values:
            raise InputError(f"{place}: {key} is given twice. Keep one.")
        values[key] = value
    return values


def checked(place: str, kind: type[Kind], values: Mapping[str, object]) -> Kind:
    keys = list(kind.model_fields)
    if unknown := [key for key in values if key not in keys]:
        hint = did_you_mean(unknown[0], keys) or f" Use: {', '.join(keys)}."
        raise InputError(f'{place}: "{unknown[0]}" is not one of its keys.{hint}')
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        key = fault["loc"][0]
        cause = (
            f"is missing. Add {key}=VALUE"
            if fault["type"] == "missing"
            else fault["msg"].removeprefix("Input ")
        )
        raise InputError(f"{place}: {key} {cause}.") from None

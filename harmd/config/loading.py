"""Reads site.toml, lays the environment over it, and says where either is wrong."""

import copy
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, SecretStr, ValidationError

from harmd.config.alerts import unknown_names
from harmd.config.settings import ENV_NESTING, ENV_PREFIX, Settings
from harmd.config.standards import is_path, standards_for
from harmd.config.toml_file import Address, Document, child, read_toml
from harmd.config.validation import SettingFault, explain, keys_at, respelt, unknown_key
from harmd.core.errors import InputError
from harmd.core.wording import did_you_mean
from harmd.redaction import conceal, redact

MOST_FAULTS_SHOWN = 10
_LISTS = ("bus", "meter", "notify", "mute")  # a variable cannot say which entry it means
_CREDENTIALS = {"token", "username", "password"}


def load_settings(path: Path) -> Settings:
    """Raises InputError, with a line for each fault."""
    if not os.path.lexists(path):
        raise InputError(
            f"{path}: cannot be read: No such file. Check the path, or describe the bus in that file: "
            "`harmd replay --help` has the least that it needs, and `harmd init` writes one."
        )
    document = read_toml(path)
    variables = _variables(document.data)
    data = _overlaid(document.data, variables)
    try:
        # BaseSettings would take a key such as `_env_file` as an option of its own.
        faults: list[SettingFault] = [
            ((key,), unknown_key(Settings, (key,))) for key in data if _is_reserved(key)
        ]
        if not faults:
            data = respelt(data, Settings, lambda data: Settings(**data))
            settings = _with_standards_anchored(Settings(**data), path.absolute().parent)
            faults = [
                *_misplaced_booleans(settings, data),
                *_repeated_names(settings),
                *_unmatched_meters(settings),
                *_unusable_standards(settings),
                *unknown_names(settings.notifiers, settings.mutes, settings.buses),
            ]
    except ValidationError as error:
        faults = explain(error, Settings, data)
    if faults:
        raise InputError(redact(_report(faults, document, variables)))
    _conceal_secrets(settings)
    anchored: Settings = _anchored(settings, path.absolute().parent)
    return anchored


def _is_reserved(key: str) -> bool:
    return key.startswith("_") or key == "self"


def _variables(data: dict[str, Any]) -> dict[Address, str]:
    """The name of each variable that overrides a setting, by the setting's address.

    A variable that names no table of settings is someone else's. Credentials alone switch no output on.
    """
    found: dict[Address, str] = {}
    for name, value in os.environ.items():
        if value and name.upper().startswith(ENV_PREFIX):
            address = tuple(name[len(ENV_PREFIX) :].lower().split(ENV_NESTING))
            is_setting = address[0] in keys_at(Settings, ()) and address[0] not in _LISTS
            is_table = bool(keys_at(Settings, address[:1]))
            if is_setting and is_table == (len(address) > 1):
                found[address] = name
    wanted = {*data, "mqtt", "web", *(address[0] for address in found if address[-1] not in _CREDENTIALS)}
    return {address: name for address, name in found.items() if address[0] in wanted}


def _overlaid(data: dict[str, Any], variables: dict[Address, str]) -> dict[str, Any]:
    merged = copy.deepcopy(data)
    for (*tables, key), name in variables.items():
        table: Any = merged
        for step in tables:
            table = table.setdefault(step, {}) if isinstance(table, dict) else None
        if isinstance(table, dict):
            table[key] = os.environ[name]
    return merged


def _misplaced_booleans(checked: object, written: object, address: Address = ()) -> Iterator[SettingFault]:
    """Pydantic would take `nominal_kv = true` for 1 kV."""
    if isinstance(written, bool) and not isinstance(checked, bool):
        yield address, "must be a number, not true or false."
    elif isinstance(checked, BaseModel):
        for name, field in type(checked).model_fields.items():
            key = field.alias or name
            yield from _misplaced_booleans(getattr(checked, name), child(written, key), (*address, key))
    elif isinstance(checked, tuple):
        for position, item in enumerate(checked):
            yield from _misplaced_booleans(item, child(written, position), (*address, position))


def _repeated_names(settings: Settings) -> Iterator[SettingFault]:
    for key, entries in (("bus", settings.buses), ("meter", settings.meters), ("notify", settings.notifiers)):
        seen = set()
        for position, entry in enumerate(entries):
            if entry.name in seen:
                yield (key, position, "name"), f"an earlier {key} has this name; each needs its own."
            seen.add(entry.name)


def _unmatched_meters(settings: Settings) -> Iterator[SettingFault]:
    """A file without live meters may leave meters undefined, as replay needs none of them."""
    defined, read = set(settings.accuracy), set(settings.party_meters)
    spare = defined - read
    live = any(getattr(meter, "source", None) for meter in settings.meters)
    undefined = False
    for b, bus in enumerate(settings.buses):
        for p, party in enumerate(bus.parties):
            if party.meter not in defined and ((hint := did_you_mean(party.meter, spare)) or live):
                undefined = True
                cause = f'meter "{party.meter}" is not defined.{hint or " Add a [[meter]] of that name."}'
                yield ("bus", b, "party", p, "meter"), cause
    for position, meter in enumerate(settings.meters):
        if meter.name in spare and not undefined:
            yield ("meter", position), "no party reads this meter. Name it in a [[bus.party]], or remove it."


def _with_standards_anchored(settings: Settings, folder: Path) -> Settings:
    def anchored(name: str) -> str:
        return str(_anchored(Path(name), folder)) if is_path(name) else name

    buses = (b.model_copy(update={"standards": tuple(map(anchored, b.standards))}) for b in settings.buses)
    return settings.model_copy(update={"buses": tuple(buses)})


def _unusable_standards(settings: Settings) -> Iterator[SettingFault]:
    for position, bus in enumerate(settings.buses):
        try:
            standards_for(bus)
        except InputError as error:
            yield ("bus", position, "standards"), str(error)


def _report(faults: list[SettingFault], document: Document, variables: dict[Address, str]) -> str:
    lines = [
        f"{variables[address]} (environment, over {document.path}): {cause}"
        if address in variables
        else f"{document.place(address)}: {cause}"
        for address, cause in faults[:MOST_FAULTS_SHOWN]
    ]
    if len(faults) > MOST_FAULTS_SHOWN:
        lines.append(f"and {len(faults) - MOST_FAULTS_SHOWN} more.")
    return "\n       ".join(lines)


def _conceal_secrets(value: object, username: str | None = None) -> None:
    if isinstance(value, SecretStr):
        conceal(value.get_secret_value(), username)
    elif isinstance(value, tuple):
        for item in value:
            _conceal_secrets(item)
    elif isinstance(value, BaseModel):
        for _, item in value:
            _conceal_secrets(item, getattr(value, "username", None))


def _anchored(value: Any, folder: Path) -> Any:
    """The same settings, with every relative path in them taken from `folder`."""
    if isinstance(value, Path):
        return folder / os.path.expanduser(value)  # noqa: PTH111  (Path's own raises for an unknown user)
    if isinstance(value, tuple):
        return tuple(_anchored(item, folder) for item in value)
    if isinstance(value, BaseModel):
        changed = {name: new for name, old in value if (new := _anchored(old, folder)) != old}
        return value.model_copy(update=changed) if changed else value
    return value

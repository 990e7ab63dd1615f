"""Finds and reads the files of limits: those shipped in this folder, and a user's own."""

from functools import cache
from pathlib import Path

from pydantic import ValidationError

from harmd.config.toml_file import read_toml
from harmd.config.validation import explain
from harmd.core.errors import InputError
from harmd.core.site import Bus
from harmd.core.wording import did_you_mean
from harmd.quality.limits.standard import Standard

SHIPPED = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
ALLOCATING = "iec61000-3-6"


def is_path(name: str) -> bool:
    return name.lower().endswith(".toml")


def standards_for(bus: Bus) -> list[Standard]:
    """An agreed power asks for an allocation, so it brings in the standard that makes one."""
    standards = [load_standard(name) for name in bus.standards]
    is_asked_for = any(party.agreed_power_mva for party in bus.parties)
    if standards and is_asked_for and not any(standard.emission for standard in standards):
        standards.append(load_standard(ALLOCATING))
    names = [standard.name for standard in standards]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f'two standards are named "{twice}". Remove one, or change the name in its file.')
    return standards


def load_standard(name: str) -> Standard:
    if is_path(name):
        return _read(Path(name))
    if name not in SHIPPED:
        hint = did_you_mean(name, SHIPPED) or f" Use {', '.join(SHIPPED)}, or the path of a .toml file."
        raise InputError(f'no standard "{name}" is shipped.{hint}')
    return _shipped(name)


@cache
def _shipped(name: str) -> Standard:
    return _read(SHIPPED[name])


def _read(path: Path) -> Standard:
    document = read_toml(path)
    try:
        return Standard.model_validate(document.data)
    except ValidationError as error:
        address, cause = explain(error, Standard, document.data)[0]
        raise InputError(f"{document.place(address)}: {cause}") from None

"""The example settings, which `harmd init --example` writes."""

from pathlib import Path

from harmd.core.errors import InputError
from harmd.core.wording import did_you_mean

_SHIPPED = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(file.stem for file in _SHIPPED.glob("*.toml"))


def example_text(name: str) -> str:
    """Raises InputError."""
    name, names = name.removesuffix(".toml"), example_names()
    if name not in names:
        raise InputError(
            f'--example: there is no example "{name}".{did_you_mean(name, names)} '
            f"Choose from {', '.join(names)}."
        )
    return (_SHIPPED / f"{name}.toml").read_text(encoding="utf-8")

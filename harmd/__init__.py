"""Says whose harmonic distortion is on a bus.

The names in `__all__` are the public API (docs/python.md). Each is imported on first use, so that the command
line starts without loading numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from harmd.core.errors import InputError
    from harmd.core.frames import Frames
    from harmd.core.results import Results
    from harmd.core.site import Accuracy, Bus, Party, Tuning
    from harmd.core.superposition import Equivalent, superpose, two_state_thevenin
    from harmd.engine.engine import Engine

__all__ = [
    "Accuracy",
    "Bus",
    "Engine",
    "Equivalent",
    "Frames",
    "InputError",
    "Party",
    "Results",
    "Tuning",
    "superpose",
    "two_state_thevenin",
]

_MODULES = {
    "Accuracy": "core.site",
    "Bus": "core.site",
    "Engine": "engine.engine",
    "Equivalent": "core.superposition",
    "Frames": "core.frames",
    "InputError": "core.errors",
    "Party": "core.site",
    "Results": "core.results",
    "Tuning": "core.site",
    "superpose": "core.superposition",
    "two_state_thevenin": "core.superposition",
}

if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

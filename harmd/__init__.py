"""Says whose harmonic distortion is on a bus.

The names in `__all__` are the public API (docs/python.md). Each is imported on first use, so that the command
line starts without loading numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from harmd.engine.engine import Engine
    from harmd.engine.frames import Frames
    from harmd.engine.results import Results
    from harmd.engine.site import Accuracy, Bus, Party, Tuning
    from harmd.engine.superposition import Equivalent, superpose, two_state_thevenin
    from harmd.errors import InputError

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
    "Accuracy": "engine.site",
    "Bus": "engine.site",
    "Engine": "engine.engine",
    "Equivalent": "engine.superposition",
    "Frames": "engine.frames",
    "InputError": "errors",
    "Party": "engine.site",
    "Results": "engine.results",
    "Tuning": "engine.site",
    "superpose": "engine.superposition",
    "two_state_thevenin": "engine.superposition",
}

if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

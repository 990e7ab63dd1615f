"""An upgrade that pyproject.toml allows must not break harmd, so private members need an exact pin."""

import ast
import re
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PRIVATE_USERS = {"harmd/sources/mqtt/client.py": "aiomqtt"}
NAMED_TUPLE = {"_asdict", "_replace", "_make", "_fields", "_field_defaults"}  # public, despite their names


def names_in(source):
    """The private attributes and imports that a module uses, and the names that it defines."""
    used, defined = set(), set(NAMED_TUPLE)
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(attr=name, ctx=ast.Load()):
                used.add(name)
            case ast.Attribute(attr=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                defined.add(name)
            case ast.alias(name=name) | ast.ImportFrom(module=str(name)):
                used.update(name.split("."))
    return {name for name in used if re.match("_[^_]", name)}, defined


@pytest.mark.slow
def test_only_a_pinned_library_has_its_private_members_used():
    modules = {path: names_in(path.read_text()) for path in (ROOT / "harmd").rglob("*.py")}
    own = set().union(*(defined for _, defined in modules.values()))
    found = {
        path.relative_to(ROOT).as_posix(): used - own for path, (used, _) in modules.items() if used - own
    }
    assert found.keys() == PRIVATE_USERS.keys(), found
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    for library in PRIVATE_USERS.values():
        assert f"{library}=={version(library)}" in dependencies

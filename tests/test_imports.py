"""Packages use one another as users do: by public names."""

import ast
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import difphys as dp

ROOT = Path(dp.__file__).parent
PACKAGES = [
    ".".join(path.parent.relative_to(ROOT.parent).parts)
    for path in sorted(ROOT.rglob("__init__.py"))
    if not re.match(r"_|jaxfem|applications$", path.parent.name)
]


def violations(source, package):
    """What a module of the package imports that is private to another. Its parent's is its own."""
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (module + alias.name for alias in node.names):
            owner, private, _ = name.partition("._")
            inside = owner != "difphys" and f"{package}.".startswith(f"{owner}.")
            if name.startswith("difphys.") and private and not inside:
                yield name


def test_no_package_imports_anothers_private_names():
    found = {
        str(path): list(violations(path.read_text("utf-8"), ".".join(parts)))
        for path in ROOT.rglob("*.py")
        for parts in [path.parent.relative_to(ROOT.parent).parts]
    }
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("line", "count"),
    [
        ("from difphys.core._model import Model", 1),
        ("from difphys.core import _model", 1),
        ("def late():\n import difphys.linalg._cg", 1),
        ("from difphys.core import Model", 0),
        ("from difphys.optimize._method import Method", 0),
    ],
)
def test_a_private_import_is_found(line, count):
    assert len(list(violations(line, "difphys.optimize.flow"))) == count


def test_tolerances_have_names():
    bare = re.compile(r"\beps(ilon)?(\(.*?\))? ?\*\* ?-?(\d\.\d|\()")
    assert [path.name for path in ROOT.rglob("*.py") if bare.search(path.read_text("utf-8"))] == []


def test_what_a_public_function_returns_can_be_imported():
    modules = list(map(importlib.import_module, PACKAGES))
    public = {id(getattr(module, name)) for module in modules for name in module.__all__}
    for_users = [m for m in modules if m is dp or "applications" in m.__name__] + [dp.fem, dp.grid]
    hidden = set()
    for value in (getattr(module, name) for module in for_users for name in module.__all__):
        if inspect.isfunction(value):
            kind = value.__annotations__["return"]
            kind = vars(sys.modules[value.__module__]).get(kind) if isinstance(kind, str) else kind
            if getattr(kind, "__module__", "").startswith("difphys") and id(kind) not in public:
                hidden.add(kind)
    assert hidden == set()

"""Imports point one way, and importing the package has no side effects."""

import ast
import importlib.util

import pytest

from docs.build_api import MODULES
from tests.conftest import ROOT

PACKAGE = ROOT / "mdmjax"
LAYERS = [
    {"_optional", "_numerics"},
    {"marginals"},
    {"polytopes", "_solvers"},
    {"_core"},
    {"__init__"},
    {"_tables"},
    {"optimize"},
    {"appointments", "choice", "conic", "projects", "ranking"},
    {"_cli"},
    {"__main__"},
]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
OPTIONAL = {"cvxpy", "cvxpylayers", "flax", "highspy", "matplotlib", "networkx", "pandas", "psplib", "tqdm"}


def imported_parts(source, package):
    """The parts of mdmjax that `source` imports anywhere. A name of the package itself is `__init__`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    paths = [[*name.split("."), "__init__"] for name in names]
    return {path[1] if path[1] in RANKS else "__init__" for path in paths if path[0] == "mdmjax"}


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from ..polytopes.base import Polytope", "polytopes"),
        ("def f():\n    from mdmjax import choice", "choice"),
        ("from .. import solve", "__init__"),
        ("import mdmjax as mdm", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(source, part):
    assert imported_parts(source, "mdmjax._solvers") == {part}


def test_no_module_imports_from_a_higher_layer():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert own in RANKS, f"give mdmjax/{own} a place in LAYERS"
        parts = imported_parts(
            path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(ROOT).parts)
        )
        upward += [f"{path.relative_to(ROOT)} imports {part}" for part in parts if RANKS[part] > RANKS[own]]
    assert upward == []


def test_importing_loads_no_optional_package_and_changes_no_jax_setting(run_script):
    run_script(f"""
import importlib, os, sys
import jax

settings, environment = dict(jax.config.values), dict(os.environ)
for module in {MODULES}:
    importlib.import_module(module)
    loaded = {OPTIONAL} & set(sys.modules)
    assert not loaded, (module, loaded)
    changed = [name for name, value in settings.items() if jax.config.values[name] != value]
    assert not changed and dict(os.environ) == environment, (module, changed)
jax.config.update("jax_num_cpu_devices", 2)  # JAX refuses this once a back end has started
""")

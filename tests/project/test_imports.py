"""Imports point one way, and importing the package has no side effects."""

import ast
import graphlib
import importlib.util
import re
from collections import defaultdict

import pytest

from docs.build_api import MODULES
from tests.conftest import ROOT

PACKAGE = ROOT / "mdmjax"
LAYERS = [
    {"_optional", "_jax"},
    {"_numerics"},
    {"marginals"},
    {"polytopes"},
    {"_solvers"},
    {"_core"},
    {"__init__"},
    {"_files"},
    {"optimize", "risk"},
    {"appointments", "choice", "conic", "projects", "ranking", "torch"},
    {"pricing"},
    {"_cli"},
    {"__main__"},
]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
OPTIONAL = {
    "cvxpy",
    "cvxpylayers",
    "flax",
    "formulaic",
    "highspy",
    "matplotlib",
    "networkx",
    "openpyxl",
    "pandas",
    "psplib",
    "torch",
    "tqdm",
}


def sources():
    """Each module's source, by its path inside the package: ("marginals", "__init__"), say."""
    paths = PACKAGE.rglob("*.py")
    return {path.relative_to(PACKAGE).with_suffix("").parts: path.read_text("utf-8") for path in paths}


def imports(modules):
    """Pairs of a module and one that it imports, also inside a function or only for type checking."""
    for own, source in modules.items():
        for node in ast.walk(ast.parse(source)):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            names = [alias.name for alias in node.names]
            if isinstance(node, ast.ImportFrom):
                package = ".".join(["mdmjax", *own[:-1]])
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{base}.{name}" for name in names]
            for top, *path in (name.split(".") for name in names):
                if top == "mdmjax":
                    homes = [(*path, "__init__"), (*path,), (*path[:-1],), (*path[:-1], "__init__")]
                    found = [home for home in homes if home in modules]
                    assert found, f"{'.'.join(own)} imports {'.'.join(path)}, which does not exist"
                    yield own, found[0]


def circle(modules):
    """Files or folders of one folder that import each other in a circle, or None."""
    graph = defaultdict(set)
    for own, other in imports(modules):
        if own != other:
            depth = next(i for i, (a, b) in enumerate(zip(own, other, strict=False), 1) if a != b)
            graph[".".join(own[:depth])].add(".".join(other[:depth]))
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


SKELETON = dict.fromkeys(
    [("__init__",), ("a", "__init__"), ("a", "x"), ("a", "y"), ("b", "x"), ("b", "y")], ""
)


@pytest.mark.parametrize(
    ("source", "module"),
    [
        ("from ..b.x import name", ("b", "x")),
        ("from . import y", ("a", "y")),
        ("def f():\n    from mdmjax import a", ("a", "__init__")),
        ("from .. import solve", ("__init__",)),
        ("import mdmjax as mdm", ("__init__",)),
        ("import mdmjax.b.y", ("b", "y")),
    ],
)
def test_every_form_of_import_is_seen(source, module):
    assert list(imports(SKELETON | {("a", "x"): source})) == [(("a", "x"), module)]


def test_a_circle_is_found_inside_a_package_and_between_folders():
    files = {("a", "x"): "from .y import f", ("a", "y"): "def f():\n    from . import x"}
    folders = {("a", "x"): "from ..b import x", ("b", "y"): "from ..a import y"}
    assert set(circle(SKELETON | files)) == {"a.x", "a.y"}
    assert set(circle(SKELETON | folders)) == {"a", "b"}
    assert circle(SKELETON | folders | {("b", "y"): ""}) is None


def test_no_module_imports_from_a_higher_layer():
    assert {module[0] for module in sources()} == set(RANKS), "LAYERS must list the parts of mdmjax"
    assert [pair for pair in imports(sources()) if RANKS[pair[1][0]] > RANKS[pair[0][0]]] == []


def test_no_imports_form_a_circle():
    assert circle(sources()) is None


def test_other_packages_reach_marginals_only_through_their_contract():
    """The conic forms are the exception: each belongs to one family's formulas."""
    outside = [
        pair for pair in imports(sources()) if pair[0][0] != "marginals" and pair[0] != ("conic", "_forms")
    ]
    doors = {("marginals", "__init__"), ("marginals", "_contract")}
    assert [(own, other) for own, other in outside if other[0] == "marginals" and other not in doors] == []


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


def test_no_program_depends_on_the_machine_that_traces_it():
    asking = re.compile(r"default_backend|device_count|jax\.(local_)?devices")
    assert [path.name for path in PACKAGE.rglob("*.py") if asking.search(path.read_text("utf-8"))] == []

import gc
import os
import re
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# Set through the environment so that subprocesses and notebook kernels share the settings.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time goes into compiling, which these flags cut to a third. XLA_FLAGS="" tests the defaults.
# A flag that XLA does not know aborts the process in silence, so the short-lived ones are tied to a version.
_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)  # for the constants and the shared fixtures of a module
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes millions of small objects, and collecting as often as Python would takes a tenth of its time.
gc.set_threshold(200_000)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which may not be redistributed with the project."""
    folder = Path(os.environ.get("MDMJAX_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set MDMJAX_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def _precision(request):
    """Quick tests run with x64 off, as most users do, and slow ones with it on, unless they are marked."""
    marks = {mark.name for mark in request.node.iter_markers()}
    jax.config.update("jax_enable_x64", bool(marks & {"x64", "slow"}) and "x64_off" not in marks)
    yield
    jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--without", type=Path, help="a file of regular expressions for slow tests to leave out")


def _left_out(config, items):
    slow = [item for item in items if item.get_closest_marker("slow")]
    if not config.getoption("--all"):
        return slow
    path = config.getoption("--without")
    patterns = [line for line in path.read_text().splitlines() if line and line[0] != "#"] if path else []
    found = {pattern: [item for item in slow if re.search(pattern, item.nodeid)] for pattern in patterns}
    stale = [pattern for pattern in patterns if not found[pattern]]
    if stale and config.args_source != pytest.Config.ArgsSource.ARGS and not config.getoption("keyword"):
        raise pytest.UsageError(f"{path}: no slow test matches {stale[0]}")
    return [item for matches in found.values() for item in matches]


def _group_of(item):
    """Tests that share compiled programs: those of one polytope of the catalog, or else of one file."""
    if "newcomer" in item.fixturenames:
        return item.nodeid  # it runs in a process of its own
    case = getattr(item, "callspec", None) and item.callspec.params.get("case")
    return getattr(case, "group", None) or item.path.relative_to(ROOT).as_posix()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Run each group in one stretch on one worker, so that nothing is traced twice."""
    left_out = set(_left_out(config, items))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = sorted((item for item in items if item not in left_out), key=_group_of)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group_of(item)))


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Thousands of live executables would exhaust the process's memory maps."""
    if nextitem is not None and _group_of(nextitem) != _group_of(item):
        jax.clear_caches()

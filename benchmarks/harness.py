"""Timing, and the rows that every comparison reports."""

import contextlib
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax

ROOT = Path(__file__).parents[1]
RELEASE = "396116f"
PUBLIC_DATA = Path(os.environ.get("MDMJAX_DATA", ROOT.parent / "shared" / "data"))
_TURNS, _TURN = 15, 0.1  # for each side, and the seconds of one


@dataclass(frozen=True)
class Timing:
    first: float  # seconds for the first call, compilation included
    warm: float  # median seconds of the later calls
    result: Any
    again: Callable[[float], float] | None = None  # measures `warm` anew, for about that many seconds

    @staticmethod
    def once(seconds: float) -> "Timing":
        return Timing(seconds, seconds, None)


@dataclass
class Row:
    work: str
    peer: str
    ours: Timing
    theirs: Timing
    target: float | None  # the least speed-up that meets the target; 0.2 allows five times the peer's time
    error: float
    peer_error: float
    negligible: float = 1e-6  # errors up to this count as equal

    def __post_init__(self) -> None:
        self.ours, self.theirs = in_turns(self.ours, self.theirs)

    @property
    def speedup(self) -> float:
        return self.theirs.warm / self.ours.warm

    def cells(self) -> dict[str, str]:
        if self.target is None:
            verdict = ""
        elif not self.error <= max(self.peer_error, self.negligible):
            verdict = "**missed** (accuracy)"
        else:
            verdict = "met" if self.speedup >= self.target else "**missed**"
        return {
            "Work": self.work,
            "Peer": self.peer,
            "Our time": duration(self.ours.warm),
            "Peer's time": "" if math.isnan(self.speedup) else duration(self.theirs.warm),
            "Speed-up": "" if math.isnan(self.speedup) else _ratio(self.speedup),
            "Target": "none" if self.target is None else _ratio(self.target),
            "Result": verdict,
            "Our error": f"{self.error:.0e}",
            "Peer's error": f"{self.peer_error:.0e}",
            "Our first call": duration(self.ours.first),
        }


def _ratio(value: float) -> str:
    return f"{value:,.0f}x" if value >= 100 else f"{value:.3g}x"


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms"


def markdown(rows: list[dict[str, str]]) -> str:
    """One table for each set of headings."""
    tables: dict[tuple[str, ...], list[Any]] = {}
    for row in rows:
        tables.setdefault(tuple(row), [row, ["---"] * len(row)]).append(row.values())
    return "\n\n".join("\n".join(f"| {' | '.join(line)} |" for line in table) for table in tables.values())


def hardware() -> str:
    device, processors = jax.devices()[0], Path("/proc/cpuinfo")
    lines = processors.read_text().splitlines() if processors.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "CPU")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"Device: {device.device_kind}. Host: {model}, {cores} cores. JAX {jax.__version__}."


def timed(call: Callable[[], Any], *, seconds: float = 1.0) -> Timing:
    """Time one cold call, then warm calls for about `seconds` (at least three unless each is slower)."""

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return time.perf_counter() - start, result

    def warm(seconds: float) -> float:
        times = [once()[0]]
        total = times[0]
        while total < seconds or (len(times) < 3 and times[0] < seconds):
            times.append(once()[0])
            total += times[-1]
        return statistics.median(times)

    first, result = once()
    return Timing(first, warm(seconds), result, warm)


def in_turns(ours: Timing, theirs: Timing) -> tuple[Timing, Timing]:
    """Time short calls again, side by side: a shared machine changes its speed from second to second."""
    if ours.again is None or theirs.again is None or max(ours.warm, theirs.warm) > 2 * _TURN:
        return ours, theirs
    turns = [(ours.again(_TURN), theirs.again(_TURN)) for _ in range(_TURNS)]
    mine, other = map(statistics.median, zip(*turns, strict=True))
    return replace(ours, warm=mine), replace(theirs, warm=other)


def at_its_best(attempt: Callable[[Any, float], Timing | None], settings: dict, recorded: str) -> Timing:
    """Time a peer with its `recorded` settings, or with all of them if MDMJAX_SEARCH is set.

    `attempt(setting, seconds_to_beat)` gives None where the peer fails or falls far behind.
    """
    searching = bool(os.environ.get("MDMJAX_SEARCH"))
    best = None
    for name in dict.fromkeys([recorded, *(settings if searching else ())]):
        found = attempt(settings[name], best.warm if best else math.inf)
        if searching:
            print(f"  {name}: {duration(found.warm) if found else 'failed or gave up'}", file=sys.stderr)
        if found and not (best and best.warm <= found.warm):
            best = found
    if best is None:
        raise RuntimeError(
            f"The peer failed with the settings {recorded!r}. Set MDMJAX_SEARCH=1 to try others."
        )
    return best


@contextlib.contextmanager
def release() -> Iterator[str]:
    """A folder that holds release 0.1, from this repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "mdmjax"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder, filter="data")
        yield folder


def _interpreter(script: str, arguments: tuple, checkout: str | None = None) -> dict[str, Any]:
    if checkout:
        script = f"sys.path.insert(0, {checkout!r}); import mdmjax; del sys.path[0]; {script}"
    settings = {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    command = [sys.executable, "-uc", f"import json, sys; {script}", json.dumps(arguments)]
    return {"args": command, "env": os.environ | settings, "cwd": ROOT, "text": True}


def in_fresh_process(module: str, function: str, *arguments: Any, timeout: float | None = None) -> Any:
    """Call a function in a new interpreter, with x64 on and no compilation cache. Values travel as JSON."""
    script = f"import {module} as m; print(json.dumps(m.{function}(*json.loads(sys.argv[1]))))"
    done = subprocess.run(**_interpreter(script, arguments), capture_output=True, timeout=timeout)
    if done.returncode:
        raise RuntimeError(done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


@contextlib.contextmanager
def _timed_elsewhere(module: str, function: str, arguments: tuple, checkout: str) -> Iterator[Timing]:
    script = (
        f"assert mdmjax.__file__.startswith({checkout!r}); import {module} as m\n"
        f"timing = m.{function}(*json.loads(sys.argv[1]))\n"
        "print(json.dumps([timing.first, timing.warm, timing.result]))\n"
        "for line in sys.stdin: print(timing.again(float(line)))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(**_interpreter(script, arguments, checkout), **pipes) as process:

        def again(seconds: float) -> float:
            print(seconds, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield Timing(*json.loads(process.stdout.readline()), again)


def beside_the_release(module: str, function: str, *arguments: Any) -> tuple[Timing, Timing]:
    """The `Timing` that a function returns with this checkout and with release 0.1, each in a new process."""
    with (
        release() as folder,
        _timed_elsewhere(module, function, arguments, str(ROOT)) as ours,
        _timed_elsewhere(module, function, arguments, folder) as old,
    ):
        ours, old = in_turns(ours, old)
    return replace(ours, again=None), replace(old, again=None)

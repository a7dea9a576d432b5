"""Time and peak memory of the value and its gradient as problems grow, each size in a new process."""

import argparse
import resource
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.harness import ROOT, duration, hardware, in_fresh_process, markdown, timed
from benchmarks.instances import chain, random_atoms, random_dag

MEMORY_LIMIT = 8e9
SECONDS_LIMIT = 1800


def _normal(rng, X, *batch):
    return mdm.Normal(rng.normal(size=(*batch, *X.shape)), rng.uniform(0.5, 1.5, X.shape)), X


def _sampled(rng, X, atoms):
    return mdm.Empirical(random_atoms(rng, X.shape, atoms)), X


def _paths(rng, nodes):
    return mdm.Paths(random_dag(rng, nodes, 10 * nodes), 0, nodes - 1)


def _project(rng, n, reach):
    nominal = rng.uniform(1, 10, n)
    network = mdm.projects.Network(n, random_dag(rng, n, 3 * n, reach))
    return mdm.Triangular(0.8 * nominal, nominal, 1.5 * nominal), network


def _clinic(rng, patients):
    means = rng.uniform(3, 6, patients)
    return mdm.Normal(means, means * rng.uniform(0, 0.3, patients)), 1.05 * means.sum()


class Series(NamedTuple):
    panel: str
    build: object  # from a generator and a size, the marginals and the polytope (or a schedule's horizon)
    sizes: tuple[int, ...]


SERIES = {
    "Simplex(10), batch": Series("batch", lambda r, n: _normal(r, mdm.Simplex(10), n), (10**4, 10**5, 10**6)),
    "Birkhoff(10), batch": Series("batch", lambda r, n: _normal(r, mdm.Birkhoff(10), n), (10, 100, 1000)),
    "Simplex(n)": Series("n", lambda r, n: _normal(r, mdm.Simplex(n)), (10**4, 10**5, 10**6)),
    "Birkhoff(n)": Series("n", lambda r, n: _normal(r, mdm.Birkhoff(n)), (10, 100, 1000)),
    "Permutahedron(n)": Series("n", lambda r, n: _normal(r, mdm.Permutahedron(n)), (100, 1000, 10_000)),
    "Project, 3n local links": Series("n", lambda r, n: _project(r, n, 50), (100, 1000, 10_000)),
    "Project, 3n random links": Series("n", lambda r, n: _project(r, n, None), (100, 1000, 10_000)),
    "Schedule, n patients": Series("n", _clinic, (5, 50, 500)),
    "Birkhoff(50), atoms": Series("atoms", lambda r, k: _sampled(r, mdm.Birkhoff(50), k), (5, 50, 500)),
    "Paths, 3,000 arcs, atoms": Series("atoms", lambda r, k: _sampled(r, _paths(r, 300), k), (10, 100, 1000)),
    "Chain of 50, normal, levels": Series("levels", lambda r, k: _normal(r, chain(50, k)), (5, 50, 500)),
    "Chain of 50, 100 atoms, levels": Series(
        "levels", lambda r, k: _sampled(r, chain(50, k), 100), (5, 50, 500)
    ),
}
WARM_STARTS = {
    "`Simplex(10)`, 10,000 problems": lambda rng: _normal(rng, mdm.Simplex(10), 10_000),
    "`Birkhoff(100)`": lambda rng: _normal(rng, mdm.Birkhoff(100)),
    "`Paths`, 3,000 arcs": lambda rng: _normal(rng, _paths(rng, 300)),
}


def _peak_bytes():
    """Linux's `ru_maxrss` would count the parent process too."""
    status, device = Path("/proc/self/status"), jax.devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in device:
        return device["peak_bytes_in_use"]
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(name, size):
    c, X = SERIES[name].build(np.random.default_rng(0), size)

    def total(c, X):
        if isinstance(X, mdm.Polytope):
            solution = mdm.solve(c, X)
            return solution.value.sum(), solution.converged.all()
        schedule = mdm.appointments.schedule(c, X)
        return schedule.cost, schedule.converged

    run, arguments = jax.jit(jax.value_and_grad(total, has_aux=True)), jax.device_put((c, X))
    timing = timed(lambda: run(*arguments), seconds=0.5)
    (_, converged), gradient = timing.result
    sound = bool(converged) and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return timing.first, timing.warm, _peak_bytes(), sound


def _grow(name, sizes, times):
    for size in sizes:
        print(f"{name}: {size:,}", file=sys.stderr)
        row = {"Series": name, "Size": f"{size:,}"}
        row |= dict.fromkeys(("Time", "Growth", "Peak memory", "First call"), "")
        try:
            first, warm, peak, sound = in_fresh_process(
                "benchmarks.growth", "measure", name, size, timeout=SECONDS_LIMIT
            )
        except (RuntimeError, subprocess.TimeoutExpired) as error:
            cause = error if isinstance(error, RuntimeError) else f"over {SECONDS_LIMIT} s"
            yield row | {"Result": f"**failed**: {cause}"}
            continue
        growth = f"{warm / times[size // 10]:.1f}x" if size // 10 in times else ""
        times[size] = warm
        verdict = "**not converged**" if not sound else "**over 8 GB**" if peak > MEMORY_LIMIT else "solved"
        yield row | {
            "Time": duration(warm),
            "Growth": growth,
            "Peak memory": f"{peak / 1e9:.2f} GB",
            "First call": duration(first),
            "Result": verdict,
        }


def _warm_start(name):
    rng = np.random.default_rng(0)
    c, X = WARM_STARTS[name](rng)
    earlier, moved = mdm.solve(c, X).check(), c + 0.01 * rng.normal(size=c.shape)
    run = jax.jit(lambda c, start: mdm.solve(c, X, warm_start=start))
    cold, warm = timed(lambda: run(moved, None)), timed(lambda: run(moved, earlier))
    np.testing.assert_allclose(warm.result.check().value, cold.result.check().value, rtol=1e-6, atol=1e-6)
    return {
        "Warm start, after costs move by 1% of their scale": name,
        "Cold": f"{duration(cold.warm)}, {cold.result.steps.max()} steps",
        "Warm": f"{duration(warm.warm)}, {warm.result.steps.max()} steps",
        "Gain": f"{cold.warm / warm.warm:.2g}x",
    }


def _plot(times, path):
    from matplotlib.figure import Figure

    panels = list(dict.fromkeys(SERIES[name].panel for name in times))
    figure = Figure(figsize=(3.4 * len(panels), 5), layout="constrained")
    for panel, axes in zip(
        panels, figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], strict=True
    ):
        for name, points in times.items():
            if SERIES[name].panel == panel:
                axes.loglog(list(points), list(points.values()), "o-", label=name)
        axes.set_xlabel(panel)
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    figure.axes[0].set_ylabel("seconds for the value and its gradient")
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("substrings", nargs="*", help='run only the series whose name has one, or "warm"')
    parser.add_argument("--sizes", type=int, choices=(1, 2, 3), default=3, help="how many, from the smallest")
    parser.add_argument("--plot", type=Path, help="where to draw; a full run draws docs/growth.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    wanted = arguments.substrings or [""]
    times = {name: {} for name in SERIES if any(part in name for part in wanted)}
    rows = [row for name in times for row in _grow(name, SERIES[name].sizes[: arguments.sizes], times[name])]
    failed = any(row["Result"] != "solved" for row in rows)
    if any(part in "warm" for part in wanted):
        rows += map(_warm_start, WARM_STARTS)
    if not rows:
        parser.error(f"no series matches; they are: {'; '.join(SERIES)}")
    print(hardware(), markdown(rows), sep="\n\n")
    if times and (arguments.plot or (not arguments.substrings and arguments.sizes == 3)):
        _plot(times, arguments.plot or ROOT / "docs" / "growth.png")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

"""Solve 2,112 seeded random instances. All must converge, and enclose HiGHS's value if they are discrete.

A program is one polytope, family, float type and kind of smoothing: one compilation, and many instances.
"""

import argparse
import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import mdmjax as mdm
from benchmarks.harness import markdown
from benchmarks.highs import loaded, run, with_atoms
from benchmarks.instances import FAMILIES, POLYTOPES, random_marginals
from mdmjax.marginals._contract import view

DISCRETE = ("Empirical", "Discrete")
INSTANCES = 22
_SIZES = (1.0, 0.05, 0.3, 1.0, 0.6, 0.15, 0.8)


class Program(NamedTuple):
    number: int
    polytope: str
    family: str
    dtype: str
    smoothing: str
    size: float

    def __str__(self) -> str:
        return f"{self.polytope}/{self.family}/{self.dtype}/{self.smoothing}"


class Outcome(NamedTuple):
    program: Program
    instance: int
    eps: float
    steps: int
    fault: str | None


def programs() -> list[Program]:
    """Every polytope in both float types, exact and smoothed, with a discrete family and with another."""
    others, sizes = [name for name in FAMILIES if name not in DISCRETE], itertools.cycle(_SIZES)
    kinds = list(itertools.product(("float64", "float32"), ("exact", "smooth")))
    found: list[Program] = []
    for (row, polytope), (column, kind) in itertools.product(enumerate(POLYTOPES), enumerate(kinds)):
        for family in (DISCRETE[(row + column) % 2], others[(row + 3 * column) % len(others)]):
            found.append(Program(len(found), polytope, family, *kind, next(sizes)))
    return found


def highs_value(c: mdm.Marginal, X: mdm.Polytope) -> tuple[float, float]:
    """The exact bound on X's own encoding, and the total size of the terms that add up to it."""
    program, levels = jax.tree.map(np.asarray, X._program()), np.asarray(X._level_table(), float)
    values, masses = (np.asarray(part, float).reshape(len(levels), -1) for part in view(c).atoms())
    masses = masses / masses.sum(axis=1, keepdims=True)
    steps = np.diff(levels)
    certain = levels[:, 0] + np.sum(steps * program.fixed_masses.reshape(steps.shape), axis=1)
    owners, weights = program.thresholds // steps.shape[1], steps.ravel()[program.thresholds, None]

    variables = np.arange(len(program.start))
    unpriced = np.delete(variables, program.priced)
    matrix = sp.csc_array(program.system.to_scipy())[:, np.r_[variables[program.priced], unpriced]]
    gains = weights * values[owners] + program.reward[program.priced, None]
    linear = with_atoms(matrix, program.target, program.target, gains, masses[owners])
    linear.gains[gains.size :] = program.reward[unpriced]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    solved = run(loaded(linear, presolve="off", **tight))
    value = solved.value + program.constant + certain @ np.sum(values * masses, axis=1)
    size = np.abs(linear.gains) @ solved.point + np.abs(certain) @ np.sum(np.abs(values) * masses, axis=1)
    return float(value), float(size + abs(program.constant))


def fault_of(solution: mdm.Solution, c: mdm.Marginal, X: mdm.Polytope, program: Program) -> str | None:
    lower, upper = float(solution.lower), float(solution.upper)
    if not solution.converged:
        return f"{mdm.Status(int(solution.status)).name} with the certificate [{lower}, {upper}]"
    if solution.value.dtype != program.dtype or not np.isfinite([solution.value, lower, upper]).all():
        return f"converged to {solution.value!r} in [{lower}, {upper}]"
    if program.family in DISCRETE:
        value, size = highs_value(c, X)
        rounding = size * max(16 * float(np.finfo(program.dtype).eps), 1e-10)  # ours, or HiGHS's
        if not lower - rounding <= value <= upper + rounding:
            return f"HiGHS gives {value}, outside [{lower}, {upper}] by more than {rounding:.1e}"
    return None


def instances_of(program: Program, numbers: Iterable[int], seed: int = 0) -> Iterator[tuple]:
    """Each instance's number, marginals, polytope and eps."""
    X = POLYTOPES[program.polytope](np.random.default_rng([seed, 0, program.number]), program.size)
    for number in numbers:
        rng = np.random.default_rng([seed, 1, program.number, number])
        eps = 0.0 if program.smoothing == "exact" else (1e-3, 0.1)[number % 2]
        yield number, random_marginals(rng, program.family, X.shape, program.dtype), X, eps


def outcomes_of(program: Program, numbers: Iterable[int], seed: int = 0) -> Iterator[Outcome]:
    for number, c, X, eps in instances_of(program, numbers, seed):
        solution = mdm.solve(c, X, eps=eps)
        yield Outcome(program, number, eps, int(solution.steps), fault_of(solution, c, X, program))


def _summary(heading: str, outcomes: list[Outcome], key) -> Iterator[dict[str, str]]:
    for name in dict.fromkeys(map(key, outcomes)):
        group = [outcome for outcome in outcomes if key(outcome) == name]
        steps = np.percentile([outcome.steps for outcome in group], [50, 95, 100], method="higher")
        counts = [len(group), sum(outcome.fault is not None for outcome in group), *steps]
        headings = ("Instances", "Failures", "Median steps", "95th percentile", "Most")
        yield {heading: name} | dict(zip(headings, map(str, counts), strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="keep programs whose name has them all, as in: Paths float32"
    )
    parser.add_argument("--programs", nargs="+", type=int, help="keep the programs with these numbers")
    parser.add_argument("--instances", nargs="+", type=int, default=range(INSTANCES), help="their numbers")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives another sweep")
    parser.add_argument("--list", action="store_true", help="print the programs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = [
        program
        for program in programs()
        if all(word in str(program) for word in arguments.words)
        and program.number in (arguments.programs or [program.number])
    ]
    if not chosen:
        parser.error("no program matches; see --list")
    if arguments.list:
        print("\n".join(f"{program.number:3} {program} size {program.size}" for program in chosen))
        return 0

    outcomes = []
    for program in chosen:
        found = list(outcomes_of(program, arguments.instances, arguments.seed))
        print(
            f"{program.number:3} {program}: at most {max(one.steps for one in found)} steps", file=sys.stderr
        )
        for one in found:
            if one.fault:
                selection = f"--seed {arguments.seed} --programs {program.number} --instances {one.instance}"
                print(
                    f"FAILED {program}, eps={one.eps}: {one.fault}\n  {parser.prog} {selection}", flush=True
                )
        outcomes += found
        jax.clear_caches()
    rows = [
        *_summary("Polytope", outcomes, lambda one: one.program.polytope),
        *_summary("Family", outcomes, lambda one: one.program.family),
        *_summary("Type and eps", outcomes, lambda one: f"{one.program.dtype}, {one.eps}"),
    ]
    failures = sum(one.fault is not None for one in outcomes)
    print(markdown(rows), f"{failures} of {len(outcomes):,} instances failed.", sep="\n\n")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())

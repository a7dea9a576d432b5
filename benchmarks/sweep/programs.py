"""Which programs to compile, and the verdict on each of their answers."""

import collections
import functools
import itertools
import sys
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import mdmjax as mdm

from .costs import ATOMS, FAMILIES, KINDS, Costs, draw, marginal
from .reference import Reference, atomic, continuous
from .sets import SETS

WRONG, FALSE, UNFINISHED, UNJUDGED = "wrong", "false certificate", "not converged", "no reference"
# The default tolerance of the gap, and the promised accuracy of x.
_PROMISES = {"float32": (1e-4, 1e-2), "float64": (1e-8, 1e-4)}
_SCALE_LATITUDE = 10  # between the solver's measure of what is in doubt and the reference's
_VALUE_ROUNDINGS, _CERTIFICATE_ROUNDINGS = 64, 4


class Program(NamedTuple):
    polytope: str
    solver: str
    family: str
    dtype: str
    sense: str
    eps: float
    start: str  # "warm" also solves each instance from the solution of another

    def __str__(self) -> str:
        return "/".join(map(str, self))

    @classmethod
    def parse(cls, name: str) -> "Program":
        *words, eps, start = name.split("/")
        return cls(*words, float(eps), start)


class Sample(NamedTuple):
    """Which instances a program gets."""

    seed: int
    size: int
    kinds: tuple[str, ...] = tuple(KINDS)


class Answer(NamedTuple):
    """One problem's solution, as if its sense were "max"."""

    value: float
    lower: float
    upper: float
    x: np.ndarray
    status: int


class Outcome(NamedTuple):
    program: Program
    instance: int
    start: str
    kinds: tuple[str, ...]
    fault: str | None
    detail: str


def _generator(seed: int, *words: object) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(repr(words).encode())])


@functools.lru_cache(maxsize=8)
def instances(polytope: str, family: str, dtype: str, sample: Sample) -> Costs:
    rng = _generator(sample.seed, polytope, family, dtype)
    return draw(rng, SETS[polytope], family, dtype, sample.size, list(sample.kinds))


@functools.lru_cache(maxsize=8)
def references(polytope: str, family: str, dtype: str, sample: Sample, eps: float) -> list[Reference]:
    case, costs = SETS[polytope], instances(polytope, family, dtype, sample)
    if family in ATOMS:
        return [atomic(case, costs.at(index)) for index in range(sample.size)]
    return continuous(case, costs, family, eps)


def fault_of(
    answer: Answer, exact: Reference, smoothed: Reference | None, dtype: str, bonus: float
) -> tuple[str | None, str]:
    """`smoothed` is the reference at the solve's eps, if there is one. `bonus` is the most that eps adds."""
    (tolerance, distance), rounding = _PROMISES[dtype], float(np.finfo(dtype).eps)
    status, aim = mdm.Status(answer.status), smoothed or exact
    if exact.value == -np.inf:
        right = status == mdm.Status.ALL_MASKED
        return None if right else UNFINISHED if answer.status else WRONG, f"{status.name}, with all masked"
    if exact.error + aim.error == np.inf:
        return UNJUDGED, ""
    slack = exact.error + _CERTIFICATE_ROUNDINGS * rounding * (abs(exact.value) + exact.doubt)
    interval = f"{status.name} in [{answer.lower:.9g}, {answer.upper:.9g}], for {exact.value:.9g}"
    if not (answer.lower <= answer.upper and answer.lower - slack <= exact.value <= answer.upper + slack):
        return FALSE, interval
    if answer.status:
        return UNFINISHED, interval
    allowed = _SCALE_LATITUDE * tolerance * (aim.doubt + bonus) + _VALUE_ROUNDINGS * rounding * aim.bulk
    if not -allowed <= answer.value - aim.value <= allowed + (0 if smoothed else bonus):
        return WRONG, f"value {answer.value:.9g}, for {aim.value:.9g}"
    if not np.isfinite(miss := np.abs(answer.x - aim.x).max()):
        return WRONG, "x is not finite"
    if miss <= distance or not (smoothed or aim.regret):
        return None, ""
    if aim.regret and aim.regret(answer.x, distance) <= _SCALE_LATITUDE * tolerance + bonus / aim.doubt:
        return None, ""
    return WRONG, f"x off by {miss:.2g}"


def _solve(program: Program, arguments: list[np.ndarray], warm: mdm.Solution | None) -> mdm.Solution:
    solver = None if program.solver == "default" else program.solver
    c = marginal(program.family, *arguments)
    c, X = c if program.sense == "max" else -c, SETS[program.polytope].X
    return mdm.solve(c, X, eps=program.eps, sense=program.sense, warm_start=warm, solver=solver)


_compiled = jax.jit(_solve, static_argnums=0)


def _arguments(program: Program, sample: Sample) -> list[np.ndarray]:
    costs = instances(program.polytope, program.family, program.dtype, sample)
    return costs.arguments(program.family, SETS[program.polytope].X.shape)


def answers(program: Program, sample: Sample) -> Iterator[tuple[str, list[Answer]]]:
    """A warm instance starts from the cold solution of the one before it."""
    arguments, warm = _arguments(program, sample), None
    for start in dict.fromkeys(["cold", program.start]):
        with jax.enable_x64(program.dtype == "float64"):
            solution = _compiled(program, arguments, warm)
        solution = jax.tree.map(np.asarray, solution)
        assert solution.value.dtype == program.dtype
        ends = np.array([solution.value, solution.lower, solution.upper], float)
        ends = ends if program.sense == "max" else -ends[[0, 2, 1]]
        yield (
            start,
            list(map(Answer, *ends, solution.x.reshape(sample.size, -1).astype(float), solution.status)),
        )
        warm = jax.tree.map(
            lambda x: np.roll(x, 1, x.shape.index(sample.size)) if sample.size in x.shape else x, solution
        )


def outcomes(program: Program, sample: Sample) -> Iterator[Outcome]:
    case, key = SETS[program.polytope], (program.polytope, program.family, program.dtype, sample)
    exact = references(*key, 0.0)
    known = not program.eps or (case.entropy and program.family not in ATOMS)
    smoothed = references(*key, program.eps) if known else [None] * sample.size
    bonus = program.eps and program.eps * float(case.X.max_entropy)
    for start, batch in answers(program, sample):
        for index, (answer, flags) in enumerate(zip(batch, instances(*key).kinds, strict=True)):
            verdict = fault_of(answer, exact[index], smoothed[index], program.dtype, bonus)
            yield Outcome(program, index, start, tuple(itertools.compress(KINDS, flags)), *verdict)


def _applies(program: Program, sample: Sample) -> bool:
    try:
        with jax.enable_x64(program.dtype == "float64"):
            _compiled.trace(program, _arguments(program, sample), None)
    except ValueError as error:
        if not str(error).startswith(("solver = ", "eps must be a concrete 0")):
            raise
        return False
    return True


def programs(polytope: str, solver: str, sample: Sample, words: list[str], count: int) -> Iterator[Program]:
    """`count` programs that the solver takes and whose names have all `words`, each unlike the one before.

    Compiling takes most of the time, so the seed picks a few settings out of all their combinations.
    """
    rng = _generator(sample.seed, polytope)
    settings = itertools.product(FAMILIES, _PROMISES, ("max", "min"), (0.0, 0.1), ("cold", "warm"))
    found = [Program(polytope, solver, *setting) for setting in settings]
    ranks = {
        program: rng.random() * (3 if program.eps or program.start == "warm" else 1) for program in found
    }
    found = sorted((p for p in found if set(words) <= set(str(p).split("/"))), key=ranks.get)

    def traits(program: Program) -> np.ndarray:
        return np.array([program.family in ATOMS, program.dtype == "float32", program.sense == "max"])

    refused = set()
    while found and count:
        program = found.pop(0)
        if (program.family, program.eps) in refused:
            continue
        if not _applies(program, sample):
            refused.add((program.family, program.eps))
            continue
        yield program
        count -= 1
        found.sort(key=lambda other: (np.sum(traits(other) == traits(program)), ranks[other]))


def sweep_polytope(
    solvers: list[str], sample: Sample, words: list[str], count: int, polytope: str
) -> list[Outcome]:
    """One polytope's programs run together, so that its solvers share references."""
    found = []
    for solver in solvers:
        for program in programs(polytope, solver, sample, words, count):
            own = list(outcomes(program, sample))
            faults = collections.Counter(outcome.fault for outcome in own if outcome.fault)
            print(program, dict(faults) or "clean", file=sys.stderr, flush=True)
            found += own
    jax.clear_caches()
    return found

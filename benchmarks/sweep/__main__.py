import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import secrets
import sys
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from benchmarks import sweep
from benchmarks.harness import markdown
from mdmjax._core.solvers import SOLVERS

from .costs import KINDS
from .programs import (
    FALSE,
    UNFINISHED,
    UNJUDGED,
    WRONG,
    Outcome,
    Program,
    Sample,
    answers,
    instances,
    references,
    sweep_polytope,
)
from .sets import SETS

_FAULTS = (WRONG, FALSE, UNFINISHED, UNJUDGED)
_MOST_UNFINISHED = 1e-3


def _parser() -> argparse.ArgumentParser:
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=sweep.__doc__, epilog=kinds)
    parser.add_argument("words", nargs="*", help="settings to keep, as in: float32 Normal min 0.1 warm")
    parser.add_argument("--polytope", nargs="+", choices=SETS, default=list(SETS), metavar="NAME")
    parser.add_argument("--solver", nargs="+", choices=["default", *SOLVERS], default=list(SOLVERS))
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="new on each run")
    parser.add_argument("--batch", type=int, default=1500, help="instances for each program")
    parser.add_argument("--programs", type=int, default=2, help="for each polytope and solver")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--examples", type=int, default=3, help="to print of each kind of failure")
    parser.add_argument("--replay", nargs=2, metavar=("PROGRAM", "INSTANCE"), help="print one instance")
    return parser


def _replay(program: Program, index: int, sample: Sample) -> None:
    key = program.polytope, program.family, program.dtype, sample
    np.set_printoptions(floatmode="unique", linewidth=120)
    print(f"The arguments of {program.family}, whose negative is solved where the sense is min:")
    for shown in (index, index - 1)[: 1 + (program.start == "warm")]:
        given = instances(*key).at(shown).arguments(program.family, SETS[program.polytope].X.shape)
        print("" if shown == index else "Warm from those of:", *map(repr, given), sep="\n")
    for eps in {0.0, program.eps}:
        print(f"At eps = {eps}:", references(*key, eps)[index]._replace(regret=None))
    for start, batch in answers(program, sample):
        print(f"From a {start} start:", batch[index])


def _table(
    heading: str, found: list[Outcome], groups: Callable[[Outcome], Iterable[str]]
) -> Iterator[dict[str, str]]:
    counts = collections.defaultdict(collections.Counter)
    for outcome in found:
        for group in groups(outcome):
            counts[group][outcome.fault] += 1
    for group, count in sorted(counts.items()):
        faults = {fault.capitalize(): str(count[fault]) for fault in _FAULTS}
        yield {heading: group, "Instances": f"{count.total():,}", **faults}


def _kinds(outcome: Outcome) -> list[str]:
    return [*outcome.kinds, *["warm"] * (outcome.start == "warm")] or ["ordinary"]


def _print_examples(found: list[Outcome], count: int) -> None:
    """The failures with the fewest kinds of trouble, from different programs, under each of their kinds."""
    groups = collections.defaultdict(dict)
    for outcome in sorted((one for one in found if one.fault), key=lambda one: len(_kinds(one))):
        names = [(outcome.fault, kind) for kind in _kinds(outcome)]
        # A failure goes under a kind that is known to fail so, if it has one.
        groups[next((name for name in names if name in groups), names[0])].setdefault(
            outcome.program, outcome
        )
    for (fault, kind), examples in sorted(groups.items()):
        print(f"{fault}, {kind}: in {len(examples)} programs")
        for one in list(examples.values())[:count]:
            print(f"  --replay {one.program} {one.instance}  # {'+'.join(_kinds(one))}: {one.detail}")


def main() -> int:
    parser, began = _parser(), time.monotonic()
    arguments = parser.parse_args()
    sample = Sample(arguments.seed, arguments.batch, tuple(arguments.kind))
    if arguments.replay:
        _replay(Program.parse(arguments.replay[0]), int(arguments.replay[1]), sample)
        return 0
    kinds = "" if sample.kinds == tuple(KINDS) else f" --kind {' '.join(sample.kinds)}"
    print(
        f"To replay: {parser.prog} --seed {sample.seed} --batch {sample.size}{kinds} --replay ...", flush=True
    )
    task = functools.partial(sweep_polytope, arguments.solver, sample, arguments.words, arguments.programs)
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        found = [outcome for own in pool.map(task, arguments.polytope) for outcome in own]
    if not found:
        parser.error("no program has these settings")
    _print_examples(found, arguments.examples)
    rows = [
        *_table("Polytope and solver", found, lambda one: [f"{one.program.polytope}, {one.program.solver}"]),
        *_table("Kind", found, _kinds),
        *_table("Setting", found, lambda one: [*one.program[2:5], f"eps = {one.program.eps}"]),
        *_table(f"Seed {sample.seed}", found, lambda one: ["all"]),
    ]
    print("", markdown(rows), f"It took {time.monotonic() - began:.0f} s.", sep="\n\n")
    faults = collections.Counter(outcome.fault for outcome in found)
    unsettled = faults[UNFINISHED] + faults[UNJUDGED]
    return int(faults[WRONG] + faults[FALSE] > 0 or unsettled >= _MOST_UNFINISHED * len(found))


if __name__ == "__main__":
    sys.exit(main())

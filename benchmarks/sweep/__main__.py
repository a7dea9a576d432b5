import argparse
import collections
import concurrent.futures
import itertools
import multiprocessing
import secrets
import sys
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from benchmarks import sweep
from benchmarks.harness import markdown

from .checks import FAULTS, PROMISES, UNFINISHED
from .costs import KINDS, MUST_CONVERGE
from .derivatives import Sensitivity
from .plan import NAMED_SOLVERS, plan
from .programs import Outcome, Program, Sample, answers, arguments_of, instances, run_first
from .sets import SETS

_MOST_UNFINISHED = 1e-3  # of the class that must converge


def _parser() -> argparse.ArgumentParser:
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=sweep.__doc__, epilog=kinds)
    parser.add_argument("words", nargs="*", help="settings to keep, as in: float32 Normal min 0.1 warm")
    parser.add_argument("--polytope", nargs="+", choices=SETS, default=list(SETS), metavar="NAME")
    parser.add_argument("--solver", nargs="+", metavar="NAME", help="'default', or names for solver=")
    parser.add_argument("--kind", nargs="*", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument(
        "--seed", nargs="+", type=int, default=[secrets.randbelow(10**6)], help="default: new"
    )
    parser.add_argument("--batch", type=int, default=1400, help="instances for each program")
    parser.add_argument("--programs", type=int, default=1, help="for each seed, polytope and solver")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--examples", type=int, default=3, help="to print of each fault in each class")
    parser.add_argument("--replay", nargs=2, metavar=("PROGRAM", "INSTANCE"), help="print one instance")
    parser.add_argument("--save", metavar="FILE.npz", help="with --replay, also save its arrays")
    return parser


def _replay(program: Program, index: int, sample: Sample, path: str | None) -> None:
    case, one = SETS[program.polytope], instances(program, sample)[index]
    aim, given = one.smoothed or one.exact, arguments_of(program, sample)
    shown = {f"argument_{k}": array[index] for k, array in enumerate(given)}
    if program.start == "warm":
        shown |= {f"warm_from_argument_{k}": array[index - 1] for k, array in enumerate(given)}
    shown |= {"direction": one.direction + one.avoided, "exact_value": aim.value, "exact_x": aim.x}
    if one.smoothed and aim.optimum and aim.tie == np.inf:
        sensitivity = Sensitivity(case, aim.optimum, aim.spread)
        middle, radius = sensitivity.x_gradient_range(one.direction, PROMISES[program.dtype][1])
        shown["exact_gradient_of_value"] = sensitivity.value_gradient()
        shown["exact_gradient_of_x"] = sensitivity.x_gradient(one.direction)
        shown["least_near_kinks"], shown["most_near_kinks"] = middle - radius, middle + radius
    for start, _, batch, gradients in answers(program, sample):
        shown |= {f"{start}_{name}": value for name, value in batch[index]._asdict().items()}
        shown[f"{start}_gradient_of_value"], shown[f"{start}_gradient_of_x"] = gradients[index][:2]
    print(f"Class: {one.promise}. The costs are {program.family}(*arguments), negated if the sense is min.")
    for name, value in shown.items():
        exactly = "argument" in name or name == "direction" or np.ndim(value) == 0
        print(name, "=", np.asarray(value).tolist() if exactly else f"\n{np.array2string(value, 160, 6)}")
    if path:
        np.savez(path, **shown)


def _table(
    heading: str, found: list[Outcome], groups: Callable[[Outcome], Iterable[str]]
) -> Iterator[dict[str, str]]:
    counts = collections.defaultdict(collections.Counter)
    for outcome in found:
        for group in groups(outcome):
            counts[group][outcome.fault] += 1
    for group, count in sorted(counts.items()):
        faults = {fault.capitalize(): str(count[fault]) for fault in FAULTS}
        yield {heading: group, "Instances": f"{count.total():,}", **faults}


def _kinds(outcome: Outcome) -> list[str]:
    return [*outcome.kinds, *["warm"] * (outcome.start == "warm")] or ["none"]


def _print_examples(found: list[Outcome], count: int) -> None:
    """For each fault and class, the simplest failures, from different programs as far as there are such."""
    groups, seen = collections.defaultdict(list), collections.Counter()
    for one in sorted((one for one in found if one.failed), key=lambda one: len(_kinds(one))):
        seen[key := (one.fault, one.promise, one.program)] += 1
        groups[one.fault, one.promise].append((seen[key], one))
    for (fault, promise), examples in sorted(groups.items()):
        print(f"{fault}, {promise}: {len(examples)}")
        for _, one in sorted(examples, key=lambda pair: pair[0])[:count]:
            options = f"--seed {one.seed} --replay {one.program} {one.instance}"
            print(f"  {options}  # {'+'.join(_kinds(one))}: {one.detail}")


def main() -> int:
    parser, began = _parser(), time.monotonic()
    arguments = parser.parse_args()
    samples = [Sample(seed, arguments.batch, tuple(arguments.kind)) for seed in arguments.seed]
    if arguments.replay:
        _replay(Program.parse(arguments.replay[0]), int(arguments.replay[1]), samples[0], arguments.save)
        return 0
    kinds = "" if arguments.kind == list(KINDS) else f" --kind {' '.join(arguments.kind)}"
    print(
        f"Seeds {arguments.seed}. To replay: {parser.prog} --batch {arguments.batch}{kinds} ...", flush=True
    )
    pairs = list(itertools.product(arguments.polytope, arguments.solver or ["default"]))
    pairs += [pair for pair in NAMED_SOLVERS if pair[0] in arguments.polytope and not arguments.solver]
    tasks = [
        (own, one) for one in samples for own in plan(one.seed, pairs, arguments.words, arguments.programs)
    ]
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        found = [one for run in [pool.submit(run_first, *task) for task in tasks] for one in run.result()]
    if not found:
        parser.error("no program has these settings")
    _print_examples(found, arguments.examples)
    rows = [
        *_table("Polytope and solver", found, lambda one: [f"{one.program.polytope}, {one.solver}"]),
        *_table("Kind", found, _kinds),
        *_table("Setting", found, lambda one: [*one.program[2:5], f"eps = {one.program.eps}"]),
        *_table("Class", found, lambda one: [one.promise, "all"]),
    ]
    slopes = f"A reference knew the derivative of x in {sum(one.has_slope for one in found):,} instances."
    print("", markdown(rows), f"{slopes} It took {time.monotonic() - began:.0f} s.", sep="\n\n")
    failures = collections.Counter((one.fault, one.promise) for one in found if one.failed)
    allowed = _MOST_UNFINISHED * sum(one.promise == MUST_CONVERGE for one in found)
    return int(failures.pop((UNFINISHED, MUST_CONVERGE), 0) > allowed or bool(failures))


if __name__ == "__main__":
    sys.exit(main())

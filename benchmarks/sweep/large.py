"""Solve large random polytopes with every kind of marginal, in both float types on the same numbers.

No exact reference reaches these sizes, so the two answers must converge and agree with each other.
"""

import argparse
import itertools
import secrets
import sys
from collections.abc import Iterator

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.instances import FAMILIES, POLYTOPES, random_marginals

_INSTANCES = 12
_WITH_ATOMS = ("Empirical", "Discrete", "Mixed")
_X_DISTANCE = 0.01


def faults(rng: np.random.Generator, X: mdm.Polytope, family: str, eps: float) -> Iterator[str]:
    """Every other instance has a few costs of -1e9."""
    for index in range(_INSTANCES):
        low = -1e9 * (rng.random(X.shape) < 0.03 * (index % 2))
        c = random_marginals(rng, family, X.shape, np.float32) + low.astype(np.float32)
        single, double = (
            mdm.solve(jax.tree.map(lambda x, dtype=dtype: x.astype(dtype), c), X, eps=eps)
            for dtype in (np.float32, np.float64)
        )
        intervals = [(float(one.lower), float(one.upper)) for one in (single, double)]
        miss = np.abs(np.asarray(single.x) - np.asarray(double.x)).max()
        if not all(low <= high for (low, _), (_, high) in itertools.product(intervals, repeat=2)):
            yield f"{index}: false certificate, since {intervals} do not meet"
        elif not (single.converged and double.converged):
            yield f"{index}: not converged in {'float32' if double.converged else 'float64'}: {intervals}"
        elif (eps or family not in _WITH_ATOMS) and not miss <= _X_DISTANCE:
            yield f"{index}: wrong, since x differs by {miss:.2g}"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.sweep.large", description=__doc__)
    parser.add_argument("--polytope", nargs="+", choices=POLYTOPES, default=list(POLYTOPES), metavar="NAME")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="new on each run")
    arguments, failed = parser.parse_args(), 0
    jax.config.update("jax_enable_x64", True)
    print(f"Seed {arguments.seed}")
    families = itertools.cycle(np.random.default_rng(arguments.seed).permutation(list(FAMILIES)))
    for number, (name, family) in enumerate(zip(POLYTOPES, families, strict=False)):
        if name in arguments.polytope:
            rng = np.random.default_rng([arguments.seed, number])
            X, eps = POLYTOPES[name](rng, rng.choice([0.15, 0.3, 0.6, 1.0])), rng.choice([0, 0, 1e-3, 0.1])
            found = list(faults(rng, X, family, float(eps)))
            print(
                f"{name} of shape {X.shape}, {family}, eps = {eps}:",
                *found or ["clean"],
                sep="\n  ",
                flush=True,
            )
            failed += len(found)
            jax.clear_caches()
    print(f"{failed} of {_INSTANCES * len(arguments.polytope)} instances failed.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())

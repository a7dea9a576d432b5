"""L-natural convex sets of integers, and bundles, which are their 0/1 case."""

from typing import Any

import numpy as np

from ..solvers.presolve import check_size
from .arguments import index_pairs, integers, one_per_arc, refuse_entries, whole_number
from .lattice import MAX_POSITIONS, Lattice


class LNatural(Lattice):
    """Integer vectors with `lower <= x <= upper` and `x[i] - x[j] <= gap` for each arc `(i, j)`.

    The levels are those that some feasible vector takes. The entropy is the sum of the coordinates'
    Shannon entropies.
    """

    def __init__(self, lower: Any, upper: Any, arcs: Any = (), gaps: Any = ()):
        lower, upper = integers("lower", lower, None), integers("upper", upper, None)
        if {lower.shape, upper.shape} - {()} != {
            (max(lower.size, upper.size),)
        } or not lower.size * upper.size:
            raise ValueError(
                f"lower and upper must give one bound per coordinate, but their shapes are {lower.shape} "
                f"and {upper.shape}."
            )
        lower, upper = np.broadcast_arrays(lower, upper)
        refuse_entries("lower", lower, lower > upper, "it exceeds the upper bound, so X is empty")
        arcs = index_pairs("arcs", arcs, len(lower))
        gaps = one_per_arc("gaps", gaps, arcs)
        span = int((upper - lower).max()) + 1
        check_size(len(lower) * span, "levels in all", MAX_POSITIONS)
        values = lower[:, None] + np.arange(span)

        def explain(coordinates: list[int]) -> str:
            return f"X is empty: the bounds and gaps of the coordinates {coordinates} contradict each other."

        shifted = gaps - lower[arcs[:, 0]] + lower[arcs[:, 1]]
        self._encode(np.where(values <= upper[:, None], values, np.inf), arcs, shifted, explain)


class Closure(LNatural):
    """Bundles of n items, where each pair `(i, j)` in `requires` says that i needs j (EC.2.2)."""

    def __init__(self, n: int, requires: Any):
        n = whole_number("n", n, 1)
        check_size(2 * n, "levels in all", MAX_POSITIONS)
        super().__init__(np.zeros(n), 1, index_pairs("requires", requires, n, "items"), 0)

"""Start times with irregular costs (EC.2.3)."""

import numpy as np

from .._numerics.arguments import index_pairs, one_per_arc, reals
from .._numerics.arrays import Numbers
from .encoding.presolve import check_size
from .lattice import MAX_POSITIONS, Lattice


class TimeIndexed(Lattice):
    """`x[j] = costs[j, S_j]` over start times with `S_j >= S_i + lag` for each arc `(i, j)`.

    An infinite cost forbids that start. The entropy is the sum of the start times' Shannon entropies.
    """

    def __init__(self, costs: Numbers, arcs: Numbers = (), lags: Numbers = ()):
        costs = reals("costs", costs, 2, allow_infinite=True)
        if not costs.size:
            raise ValueError(
                f"costs has shape {costs.shape}, but X needs at least one job and one start time."
            )
        check_size(costs.size, "start times in all", MAX_POSITIONS)
        stuck = np.flatnonzero(np.isinf(costs).all(axis=1))
        if len(stuck):
            raise ValueError(f"costs[{stuck[0]}] is infinite throughout, so that job can never start.")
        arcs = index_pairs("arcs", arcs, len(costs), "jobs")

        def explain(jobs: list[int]) -> str:
            return f"X is empty: the lags and allowed starts of the jobs {jobs} contradict each other."

        self._encode(costs, arcs, -one_per_arc("lags", lags, arcs), explain)

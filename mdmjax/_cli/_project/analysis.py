"""The figures of a project's report. Simulation is in NumPy, so only the bounds are compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm

from ... import projects
from ...projects._plan import Plan
from ...projects._plot import most_critical
from ...projects._stored import compare_with_stored
from ...risk._tail import solve_tail

LEVEL = 0.8
USUAL_CUT = 0.25
"""The share of an activity that can come off it, where the file does not say."""

_DRAWS = 20_000
_LEAST_CHANCE = 1e-3
_ROUNDING = 1e-9
_CRASH_TOLERANCE = 1e-4
_NEGLIGIBLE_CUT = 1e-3  # of the largest


@jax.jit
def _worst_share(points: np.ndarray, network: projects.Network, share: np.ndarray) -> mdm.Solution:
    """One program serves every bound in a report: a share of 1 gives the plain solution."""
    return solve_tail(mdm.Triangular(*points), network, jnp.asarray(share))


class Deadline(NamedTuple):
    time: float
    independent: float  # the chance of missing it
    bound: float  # no dependence makes that chance larger


class Shortening(NamedTuple):
    budget: float
    priced: bool  # whether the file gives costs; if not, the budget is in time
    limited: bool  # whether it gives limits
    cuts: list[tuple[int, float, float]]  # each activity, the time off it and its cost
    worst: float
    lower: float
    safe: float


class Analysis:
    """The makespans of a plan, under independence and in the worst case."""

    def __init__(self, plan: Plan, top: int, deadline: float | None, budget: float | None):
        self.plan, self._network = plan, projects.Network(len(plan.names), plan.links, events=plan.events)
        low, _, high = plan.estimates.T
        self.uncertain = int((low < high).sum())
        self.starts, self.finishes = plan.times(plan.nominal)
        self.nominal = float(self.finishes.max())
        self.draws, self.late_finishes = plan.simulate(_DRAWS if self.uncertain else 1, LEVEL)
        self.independent_p80 = float(np.quantile(self.draws, LEVEL))

        solution = self._solve(1.0).check()
        self.lower, self.upper = float(solution.lower), float(solution.upper)
        self.worst = float(solution.value) if self.uncertain else self.nominal
        self.criticality = np.asarray(solution.x).round(6) + 0.0
        self.critical = most_critical(high > 0, self.criticality, top)
        self.safe = self._safe_p80()
        self.stored = compare_with_stored(plan)
        self.deadline = (
            None if deadline is None else Deadline(deadline, self.missed(deadline), self._bound(deadline))
        )
        self.shortening = None if budget is None else self._shorten(budget)

    def missed(self, time: float) -> float:
        """The chance of finishing after this time, under independence."""
        return float((self.draws > time * (1 + _ROUNDING)).mean())

    def safe_time(self, level: float) -> float:
        """A time that is met with at least this chance under any dependence, converged or not."""
        time = float(self._solve(1 - level).upper)
        if not np.isfinite(time):
            raise RuntimeError(f"The solver found no bound on the time that is met at {level:.1%}.")
        return time

    def _safe_p80(self, cuts: np.ndarray | float = 0.0) -> float:
        if not self.uncertain:
            return float(self.plan.times(self.plan.nominal - cuts)[1].max())
        return float(self._solve(1 - LEVEL, cuts).check().value)

    def _solve(self, share: float, cuts: np.ndarray | float = 0.0) -> mdm.Solution:
        points = self.plan.estimates.T - cuts
        return jax.device_get(_worst_share(points, self._network, np.array(share)))

    def _bound(self, deadline: float) -> float:
        """The least chance of a miss that the safe times can vouch for."""
        if not self.uncertain:
            return self.missed(deadline)
        if deadline <= self.worst:
            return 1.0
        from scipy.optimize import brentq

        excesses = {1.0: self.worst - deadline}

        def excess(chance: float) -> float:
            if chance not in excesses:
                excesses[chance] = self.safe_time(1 - chance) - deadline
            return excesses[chance]

        if excess(_LEAST_CHANCE) > 0:
            brentq(excess, _LEAST_CHANCE, 1.0, xtol=_LEAST_CHANCE / 10)
        return min(chance for chance, over in excesses.items() if over <= 0)

    def _shorten(self, budget: float) -> Shortening:
        tasks, (low, mode, _) = self.plan.tasks, self.plan.estimates.T
        priced, limited = any(t.crash_cost for t in tasks), any(t.crash_limit is not None for t in tasks)
        costs = np.array([task.crash_cost or 1.0 for task in tasks])
        limits = np.array([task.crash_limit or 0.0 for task in tasks]) if limited else USUAL_CUT * mode
        limits = np.minimum(limits, low) * [bool(task.crash_cost) or not priced for task in tasks]
        if not budget or not limits.any():
            return Shortening(budget, priced, limited, [], self.worst, self.lower, self.safe)
        best = projects.crash(
            mdm.Triangular(*self.plan.estimates.T),
            self._network,
            budget,
            limits=limits,
            costs=costs,
            tol=_CRASH_TOLERANCE,
        )
        if not best.converged:
            raise RuntimeError("The search for what to shorten did not converge.")
        cuts = np.clip(np.asarray(best.reductions), 0, limits)
        shown = [int(i) for i in np.argsort(-cuts, kind="stable") if cuts[i] > _NEGLIGIBLE_CUT * cuts.max()]
        listed = [(i, float(cuts[i]), float(cuts[i] * costs[i])) for i in shown]
        return Shortening(
            budget,
            priced,
            limited,
            listed,
            float(best.makespan),
            float(best.lower),
            self._safe_p80(cuts),
        )

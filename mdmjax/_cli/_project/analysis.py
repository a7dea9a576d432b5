"""The figures of a project's report. Simulation is in NumPy, so only the bounds are compiled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm

from ... import projects
from ...projects._durations import durations_of, with_probability
from ...projects._plan import Plan
from ...projects._plot import most_critical
from ...projects._simulate import Simulation, is_uncertain, simulate
from ...projects._stored import compare_with_stored
from ...risk._tail import solve_tail

LEVELS = (0.5, 0.8, 0.9)
USUAL_CUT = 0.25
"""The share of an activity that can come off it, where the file does not say."""

_FEWEST_DRAWS, _MOST_DRAWS = 2_000, 20_000
_DRAWN_DURATIONS = 50_000_000  # a larger plan gets fewer draws
_LEAST_CHANCE = 1e-3
_ROUNDING = 1e-9
_SOLVER_ERROR = 1e-6  # of the safe time
_CRASH_TOLERANCE = 1e-4
_NEGLIGIBLE = 1e-3  # of the largest cut, or of the largest driver


@jax.jit
def _solve_tail(
    points: np.ndarray, probabilities: np.ndarray | None, network: projects.Network, share: np.ndarray
) -> tuple[jax.Array, mdm.Solution]:
    """What each activity earns in the worst `share` of outcomes, and the solution.

    One program serves every bound in a report: a share of 1 gives the plain solution.
    """
    impact = mdm.Triangular(*points)
    durations = impact if probabilities is None else with_probability(impact, probabilities)
    solution = solve_tail(durations, network, jnp.asarray(share))
    forward, backward = (
        share * jnp.where(network.levels == level, solution.persistence, 0).sum(axis=1) for level in (1, -1)
    )
    earned = durations.tail(forward) + durations.tail(1 - backward) - durations.mean()
    return earned / share, solution


class Questions(NamedTuple):
    """What the flags ask for."""

    correlation: float
    confidence: float
    top: int
    deadline: float | None
    budget: float | None


class Deadline(NamedTuple):
    time: float
    independent: float  # the chance of missing it
    correlated: float
    bound: float  # no dependence makes that chance larger


class Shortening(NamedTuple):
    budget: float
    priced: bool  # whether the file gives costs; if not, the budget is in time
    limited: bool  # whether it gives limits
    cuts: list[tuple[int, float, float]]  # each activity, the time off it and its cost
    worst: float
    lower: float
    safe_p80: float
    headline: float
    safe: float  # at the headline's level


def chance_after(time: float, simulation: Simulation) -> float:
    return float((simulation.makespans > time * (1 + _ROUNDING)).mean())


def percentile(simulation: Simulation, level: float) -> float:
    return float(np.quantile(simulation.makespans, level, method="inverted_cdf"))


class Analysis:
    """The makespans of a plan: under independence, under a common correlation, and in the worst case."""

    def __init__(self, plan: Plan, questions: Questions):
        self.plan, self._network = plan, projects.Network(len(plan.names), plan.links, events=plan.events)
        self.correlation, self.confidence, top, deadline, budget = questions
        self.uncertain = int(is_uncertain(plan).sum())
        self.risks = plan.probabilities < 1
        self.starts, self.finishes = plan.times(plan.nominal)
        self.nominal = float(self.finishes.max())
        self._no_cuts = np.zeros(len(plan.names))
        self._solved: dict[tuple[float, bytes], tuple[np.ndarray, mdm.Solution]] = {}

        self.independent = self._simulate(0.0, self._no_cuts)
        self.correlated = self._simulate(self.correlation, self._no_cuts)
        self.headline = percentile(self.correlated, self.confidence)
        solution = self._solve(0.0, self._no_cuts)[1].check()
        self.lower, self.upper = float(solution.lower), float(solution.upper)
        self.worst = float(solution.value) if self.uncertain else self.nominal
        self.safe = self.safe_time(self.confidence)

        self.criticality = np.asarray(solution.x).round(6) + 0.0
        self.critical = most_critical(plan.estimates[:, 2] > 0, self.criticality, top)
        self.effects = self._effects()
        self.drivers = _largest(np.abs(self.effects))[:top]
        self.stored = compare_with_stored(plan)
        self.deadline = None if deadline is None else self._on_deadline(deadline)
        self.shortening = None if budget is None else self._shorten(budget)

    def safe_time(self, level: float, cuts: np.ndarray | None = None) -> float:
        """A time that is met with at least this chance under any dependence, converged or not."""
        cuts = self._no_cuts if cuts is None else cuts
        if not self.uncertain:
            return float(self.plan.times(self.plan.nominal - cuts)[1].max())
        time = float(self._solve(level, cuts)[1].upper)
        if not np.isfinite(time):
            raise RuntimeError(f"The solver found no bound on the time that is met at {level:.1%}.")
        return time

    def _simulate(self, correlation: float, cuts: np.ndarray) -> Simulation:
        draws = min(max(_DRAWN_DURATIONS // len(cuts), _FEWEST_DRAWS), _MOST_DRAWS)
        return simulate(self.plan, draws if self.uncertain else 1, correlation, self.confidence, cuts)

    def _solve(self, level: float, cuts: np.ndarray) -> tuple[np.ndarray, mdm.Solution]:
        if (key := (level, cuts.tobytes())) not in self._solved:
            probabilities = self.plan.probabilities if self.risks.any() else None
            found = _solve_tail(
                self.plan.estimates.T - cuts, probabilities, self._network, np.array(1 - level)
            )
            self._solved[key] = jax.device_get(found)
        return self._solved[key]

    def _effects(self) -> np.ndarray:
        """The safe time's derivative in each activity's spread about its nominal duration, times that spread.

        By the envelope theorem that is what the activity earns beyond its nominal duration. The mean would
        not do in place of the tail: on a single chain no symmetric spread moves it.
        """
        if not self.uncertain:
            return self._no_cuts
        earned, solution = self._solve(self.confidence, self._no_cuts)
        effects = earned - solution.x * self.plan.nominal
        return np.where(np.abs(effects) > _SOLVER_ERROR * self.safe, effects.round(6), 0.0)

    def _on_deadline(self, time: float) -> Deadline:
        independent, correlated = (chance_after(time, each) for each in (self.independent, self.correlated))
        return Deadline(time, independent, correlated, self._bound(time) if self.uncertain else independent)

    def _bound(self, deadline: float) -> float:
        """The least chance of a miss that the safe times can vouch for."""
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
        limits = np.minimum(limits, np.where(self.risks, 0, low)) * [
            bool(task.crash_cost) or not priced for task in tasks
        ]
        cuts, worst, lower = self._no_cuts, self.worst, self.lower
        if budget and limits.any():
            durations = durations_of(self.plan.estimates, self.plan.probabilities)
            best = projects.crash(
                durations, self._network, budget, limits=limits, costs=costs, tol=_CRASH_TOLERANCE
            )
            if not best.converged:
                raise RuntimeError("The search for what to shorten did not converge.")
            cuts = np.clip(np.asarray(best.reductions), 0, limits)
            worst, lower = float(best.makespan), float(best.lower)
        return Shortening(
            budget,
            priced,
            limited,
            [(i, float(cuts[i]), float(cuts[i] * costs[i])) for i in _largest(cuts)],
            worst,
            lower,
            self.safe_time(0.8, cuts),
            percentile(self._simulate(self.correlation, cuts), self.confidence),
            self.safe_time(self.confidence, cuts),
        )


def _largest(sizes: np.ndarray) -> list[int]:
    """The indices by falling size, without the negligible ones."""
    order = np.argsort(-sizes, kind="stable")
    return order[sizes[order] > _NEGLIGIBLE * sizes.max()].tolist()

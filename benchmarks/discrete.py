"""Discrete marginals against HiGHS, on the fastest of several linear programs and methods.

Our error is the relative distance from HiGHS's value, and HiGHS's is its own relative duality gap.
"""

import functools
import math
import statistics

import jax
import numpy as np
import scipy.sparse as sp
from scipy import stats

import mdmjax as mdm
from benchmarks.harness import PUBLIC_DATA, Row, Timing, at_its_best, timed
from benchmarks.highs import LinearProgram, loaded, run, with_atoms
from benchmarks.instances import chain, random_atoms, random_dag

_METHODS = {
    "dual simplex": {"solver": "simplex"},
    "dual simplex with Dantzig pricing": {"solver": "simplex", "simplex_dual_edge_weight_strategy": 0},
    "dual simplex with Devex pricing": {"solver": "simplex", "simplex_dual_edge_weight_strategy": 1},
    "primal simplex": {"solver": "simplex", "simplex_strategy": 4},
    "interior point": {"solver": "ipm", "run_crossover": "off"},
}
METHODS = {
    f"{name}, presolve {presolve}": options | {"presolve": presolve}
    for name, options in _METHODS.items()
    for presolve in ("off", "on")
}
# The formulation and method that won each search.
RECORDED = {
    "birkhoff": "linked, dual simplex, presolve off",
    "ranks": "decoupled, dual simplex with Dantzig pricing, presolve off",
    "paths": "linked, dual simplex with Dantzig pricing, presolve off",
    "rg300": "linked, dual simplex with Devex pricing, presolve off",
    "variations": "linked, dual simplex with Dantzig pricing, presolve off",
    "comonotone": "scenarios, dual simplex with Dantzig pricing, presolve off",
}


def _solve_all(programs, options, seconds_to_beat):
    """Solve programs that differ only in their gains, each from the basis of the last."""
    solver, solved = loaded(programs[0], time_limit=1.5 * seconds_to_beat + 0.01, **options), []
    columns = np.arange(len(programs[0].gains))
    for program in programs:
        solver.changeColsCost(len(columns), columns, program.gains)
        solved.append(run(solver))
        if math.isnan(solved[-1].value):
            return None
    return sum(one.seconds for one in solved), solved


def _time_highs(forms, recorded):
    """`forms` maps the name of a formulation to a function that builds its programs."""

    def attempt(setting, seconds_to_beat):
        programs, times = setting[0](), []
        while sum(times) < min(0.5, 2 * seconds_to_beat):
            outcome = _solve_all(programs, setting[1], seconds_to_beat)
            if outcome is None:
                return None
            times.append(outcome[0])
        return Timing(times[0], statistics.median(times), outcome[1])

    settings = {f"{form}, {method}": (forms[form], METHODS[method]) for form in forms for method in METHODS}
    return at_its_best(attempt, settings, recorded)


def _forms(matrix, low, high, *batch):
    def programs(linked):
        return [with_atoms(matrix, low, high, values, linked=linked) for values in batch]

    return {"direct": functools.partial(programs, False), "linked": functools.partial(programs, True)}


def _time_ours(values, X, *, with_x=False, chunk_size=None):
    def solve(values):
        if not with_x:
            return (mdm.bound(mdm.Empirical(values), X),)
        solution = mdm.solve(mdm.Empirical(values), X, chunk_size=chunk_size)
        return jax.numpy.where(solution.converged, solution.value, np.nan), solution.x

    return timed(functools.partial(jax.jit(solve), jax.device_put(values)))


def _row(work, ours, peer, target, name="HiGHS"):
    error = np.abs(np.ravel(ours.result[0]) / [one.value for one in peer.result] - 1).max()
    return Row(work, name, ours, peer, target, error, max(one.gap for one in peer.result), 1e-8)


def _incidence(arcs, nodes):
    """+1 at each arc's tail and -1 at its head."""
    columns = np.repeat(np.arange(len(arcs)), 2)
    return sp.csr_array((np.tile([1.0, -1.0], len(arcs)), (np.ravel(arcs), columns)), (nodes, len(arcs)))


def _flow_forms(arcs, nodes, *batch):
    supply = np.r_[1.0, np.zeros(nodes - 2), -1.0]
    return _forms(_incidence(arcs, nodes), supply, supply, *batch)


def _margins(rows, columns):
    return sp.vstack(
        [
            sp.kron(sp.eye_array(rows), np.ones((1, columns))),
            sp.kron(np.ones((1, rows)), sp.eye_array(columns)),
        ]
    )


def birkhoff_atoms(n=50, atoms=50):
    values = random_atoms(np.random.default_rng(0), (n, n), atoms)
    peer = _time_highs(_forms(_margins(n, n), 1, 1, values.reshape(-1, atoms)), RECORDED["birkhoff"])
    return _row(f"`Birkhoff({n})`, {atoms} atoms, value", _time_ours(values, mdm.Birkhoff(n)), peer, 10)


def permutahedron_atoms(n=30, atoms=20):
    values = random_atoms(np.random.default_rng(0), (n,), atoms)
    ranks = np.arange(1.0, n + 1)
    # Either each atom is shared among the ranks, or each k takes the best atoms of total mass k.
    totals = np.r_[np.full(values.size, 1 / atoms), np.ones(n)]
    shared = LinearProgram(
        np.outer(values, ranks).ravel(), 1 / atoms, _margins(values.size, n), totals, totals
    )
    decoupled = with_atoms(sp.eye_array(n), ranks, ranks, np.tile(values.ravel(), (n, 1)), 1 / atoms)
    peer = _time_highs({"transport": lambda: [shared], "decoupled": lambda: [decoupled]}, RECORDED["ranks"])
    ours = _time_ours(values, mdm.Permutahedron(n))
    return _row(f"`Permutahedron({n})`, {atoms} atoms, value", ours, peer, None)


def paths_atoms(nodes=300, count=3000, atoms=100):
    rng = np.random.default_rng(0)
    arcs, values = random_dag(rng, nodes, count), 3 + random_atoms(rng, (count,), atoms)
    peer = _time_highs(_flow_forms(arcs, nodes, values), RECORDED["paths"])
    ours = _time_ours(values, mdm.Paths(arcs, 0, nodes - 1))
    return _row(f"`Paths`, {nodes} nodes, {count:,} arcs, {atoms} atoms, value", ours, peer, 5)


def _project(file, form, factors, recorded):
    """Triangular durations from 0.8 to 1.5 times the nominal ones, which `factors` scale, as 100 atoms."""
    import psplib

    activities = psplib.parse(PUBLIC_DATA / "projects" / file, instance_format=form).activities
    n, nominal = len(activities), np.array([activity.modes[0].duration for activity in activities])
    links = np.array([(i, j) for i, activity in enumerate(activities) for j in activity.successors])
    values = (factors(n) * nominal)[..., None] * stats.triang(2 / 7, 0.8, 0.7).ppf(
        (np.arange(100) + 0.5) / 100
    )
    # Activity i is the arc from node 2i to 2i + 1. The files' first and last activities are the only ends.
    arcs = np.concatenate([np.arange(2 * n).reshape(n, 2), 2 * links + [1, 0]])
    peer = _time_highs(_flow_forms(arcs, 2 * n, *values.reshape(-1, n, 100)), recorded)
    return _time_ours(values, mdm.projects.Network(n, links), with_x=True, chunk_size=32), peer


def project_rg300():
    ours, peer = _project("RG300_1.rcp", "patterson", np.ones, RECORDED["rg300"])
    return _row("`RG300_1.rcp`, 100 atoms, value and criticality", ours, peer, 10)


def project_variations(count=256):
    def factors(n):
        return np.random.default_rng(0).uniform(0.8, 1.2, (count, n))

    ours, peer = _project("j1201_1.sm", "psplib", factors, RECORDED["variations"])
    work = f"{count} variations of `j1201_1.sm`, 100 atoms, value and criticality, `chunk_size=32`"
    return _row(work, ours, peer, 15, "HiGHS in a loop, reusing its basis")


def l_natural_chain(n=50, levels=50, atoms=100):
    """`x[i] - x[i + 1] <= 1`. HiGHS gets Corollary 7, which needs equally likely atoms."""
    values = random_atoms(np.random.default_rng(0), (n,), atoms)
    ours = _time_ours(values, chain(n, levels))

    gaps = sp.kron(sp.eye_array(atoms), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1), format="csc")
    scenarios = LinearProgram(np.sort(values).T.ravel() / atoms, levels - 1, gaps, -np.inf, 1)
    comonotone = _time_highs({"scenarios": lambda: [scenarios]}, RECORDED["comonotone"])
    work = f"`LNatural`, a chain of {n} coordinates with {levels} levels, {atoms} atoms, value"
    return _row(work, ours, comonotone, None, "HiGHS on the comonotone scenarios")


CASES = [birkhoff_atoms, permutahedron_atoms, paths_atoms, project_rg300, project_variations, l_natural_chain]

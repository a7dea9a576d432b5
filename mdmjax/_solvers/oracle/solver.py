"""A solve through an oracle. Each problem keeps its own points."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.loops import one_at_a_time
from ..._jax.modes import standard_modes
from ..._numerics.floats import power_of_two, sorted_floats
from ..._numerics.frozen import Frozen, thawed
from ..._numerics.reductions import total
from ...marginals import Marginal
from ...marginals._contract import prepared, view
from ...polytopes.base import Structure
from ...polytopes.encoding.program import Program, entropies, shortfall
from ...polytopes.mixtures import packed, packed_size, unpacked
from .. import kkt
from ..interface import Candidate, Optimum, Problem, Separation, Solver, Table, Task, Witness
from ..members import Member, batch_first, each, members_of
from ..optimality import optimality
from ..pieces import Piecewise
from ..scales import Scales, scales_of, typical
from ..tolerances import ROUNDING
from .hull import Laws
from .queries import FaceOracle, Flag, Query, Scalar, Vector
from .recall import attempts_for, search_from_memory
from .search import REACH, Ends, Incumbent, Proposal, Tally, search, slots_for
from .span import Across, across_face
from .tiers import Tiers, peeled

_TIE = 16  # roundings of a typical cost that an oracle cannot be asked to tell apart
_MOST_TOGETHER = 256  # coordinates; one larger problem fills a CPU, and a batch of them its memory


class _Solved(NamedTuple):
    tiers: Tiers
    scales: Scales  # of the laws that the tiers leave
    found: Incumbent
    tally: Tally


class State(NamedTuple):
    """With the batch on the first axis."""

    separation: Separation
    moving: Bool[Array, "batch n"]
    curvatures: kkt.Curvatures
    across: Across


def _quantiles(law: Marginal, *above: float) -> Array:
    """The thresholds that leave these masses above them."""
    below, masses = (jnp.array(part, law.dtype)[:, None] for part in ([1 - x for x in above], above))
    return view(law[:, 0]).quantile(below, masses)


def _size_of_ties(
    law: Marginal, counted: Array, medians: Vector, magnitude: Array, precision: float
) -> Array:
    """Costs tie if they differ by the rounding of this size. Atoms that crowd around an offset do not."""
    if not view(law).has_atoms:
        return magnitude

    def gaps(values: Array) -> Array:
        values = sorted_floats(values.ravel())
        return jnp.diff(values, append=values[-1:] + magnitude)[:, None]

    finest = typical(gaps(jnp.where(counted[:, None], view(law).atoms()[0][:, 0], 0)))
    spacing = typical(jnp.where(gaps(medians) > 0, gaps(medians), finest))
    return jnp.where(spacing > 0, jnp.minimum(magnitude, spacing / precision**0.5), magnitude)


def _assessed(
    member: Member, tiers: Tiers, scales: Scales, tie: Scalar, medians: Vector, proposal: Proposal
) -> tuple[Separation, Scalar, Flag]:
    """The separation problem at a proposal, the gap over its tolerance, and whether all tests would pass.

    `member` has the laws that the tiers leave, and `medians` are theirs.
    """
    counted, masses, reply, tolerances = ~member.masked, proposal.masses, proposal.reply, member.tolerances
    prices, gains = (jnp.where(counted, x, 0) for x in (reply.costs, proposal.entropy_costs))
    blur = reply.blur
    if tiers.face.query.greedy:
        # It adds nothing up, so only the prices that we ourselves weigh against each other are rounded.
        blur = ROUNDING * jnp.abs(prices * proposal.moving).max()
    terms = prices * (reply.point - masses)
    lost = jnp.maximum(terms.sum(), 0) + blur
    # What is lost moves a mass in proportion to its density.
    spreads, thresholds = scales.spreads[:, 0], prices + gains
    density = jnp.where(proposal.moving & (spreads > 0), member.law[:, 0].pdf(thresholds), 0)
    complementarity = lost * jnp.nan_to_num(density).max()
    # Thresholds this far from the medians could make up for leaving the face.
    lost += jnp.maximum(jnp.abs(jnp.where(counted, prices - medians, 0)).sum() - tiers.margin, 0)
    entropy = jnp.zeros_like(lost)
    if member.eps is not None:
        lost += jnp.where(counted, shortfall(gains, member.eps, masses), 0).sum()
        entropy = entropies(masses).sum()
    undecided = jnp.minimum(masses, 1 - masses)
    resolution = _TIE * tiers.face.query.precision * tie * (1 + undecided.sum())
    # Ordinary costs may be far larger than the typical one, and are rounded accordingly.
    resolution += jnp.minimum(4 * blur, REACH * max(REACH * ROUNDING, tiers.face.query.precision) * tie)
    # Costs that differ by as much as their laws spread are no tie, however coarse the oracle is.
    resolution = jnp.minimum(resolution, jnp.where(scales.widest > 0, scales.narrowest / 2, jnp.inf)[0])
    if not view(member.law).has_atoms:
        # Within the narrowest law, the oracle's rounding counts only by the density.
        resolution = jnp.maximum(
            resolution, jnp.minimum(blur, jnp.where(counted, spreads, jnp.inf).min() / 2)
        )

    found = optimality(member.law[:, 0], masses, counted, thresholds, None, spreads, tolerances)
    scale = scales.spread[0] + scales.undecided(1, masses[:, None]).sum()
    merit = (lost + jnp.where(counted, found.gaps, 0).sum()) / (tolerances.gap * scale + resolution)
    merit += proposal.barrier / (2 * tolerances.barrier * scales.narrowest[0])
    complementarity = jnp.maximum(complementarity, jnp.sqrt(proposal.barrier / scales.narrowest[0]))
    error = jnp.maximum(jnp.where(counted, found.errors, 0).max(), complementarity)
    zero = jnp.zeros_like(lost)
    separation = Separation(lost, zero, zero, zero, zero, zero, zero, entropy, complementarity, resolution)
    return separation, merit, (merit <= 0.5) & (error <= tolerances.stationarity / 2)


@standard_modes
def _search_one(query: Query, member: Member, warm: Array | None) -> _Solved:
    counted, tolerances, n = ~member.masked, member.tolerances, len(member.masked)
    rounding, weights = tolerances.precision, counted.astype(jnp.float64)[:, None]
    eps, smoothing = (0, None) if member.eps is None else (member.eps, member.eps[None])
    shares = (0, rounding, 0.25, 0.5, 0.75, 1 - rounding)
    top, highest, high, medians, low, lowest = jnp.where(counted, _quantiles(member.law, *shares), 0)
    # Beside an offset the quartiles may round to one number.
    spreads = (
        jnp.maximum(high - low, scales_of(member.law, weights, None, tolerances).spreads[:, 0]) + 8 * eps
    )
    # Shortest-path algorithms need lengths that are not negative. Where all are so, they see no other.
    ceiling = jnp.where(jnp.all(top <= 0) & (eps == 0), 0, jnp.inf).astype(top.dtype)
    whole = FaceOracle(query, jnp.zeros_like(top), jnp.zeros_like(ceiling), ceiling)
    tiers = peeled(whole, medians, spreads.sum(), highest - lowest, member.masked)

    law = prepared(member.law - tiers.shift[:, None])
    scales = scales_of(law, weights, smoothing, tolerances)
    at_zero, medians, at_one = jnp.where(counted, _quantiles(law, rounding**2, 0.5, 1 - rounding / 2), 0)
    tie = _size_of_ties(law, counted, medians, scales.magnitude, query.precision)[0]
    # Half the margin is shared out, for the thresholds of inactive coordinates to leave their medians.
    room = tiers.margin / 4 * (1 / n + spreads / jnp.maximum(spreads.sum(), jnp.finfo(spreads.dtype).tiny))
    magnitude, spread = (jnp.minimum(size, tiers.margin / (8 * n)) for size in scales[:2])
    scales = scales._replace(magnitude=magnitude, spread=jnp.minimum(spread, member.spread))
    if view(law).has_diffuse:
        # Beside a large cost, a far quantile may have rounded to the middle of its law.
        clear = _TIE * query.precision * jnp.abs(medians) * (scales.spreads[:, 0] > 0)
        at_zero, at_one = jnp.maximum(at_zero, medians + clear), jnp.minimum(at_one, medians - clear)
    caps, unit = REACH * jnp.maximum(magnitude, scales.spreads[:, 0]), power_of_two(magnitude[0])
    ends = Ends(
        jnp.maximum(jnp.minimum(at_zero, medians + room), -caps),
        jnp.minimum(jnp.maximum(at_one, medians - room), caps),
        jnp.clip(medians, -caps, caps),
    )
    assess = functools.partial(
        _assessed, member._replace(law=law), tiers, scales, jnp.minimum(tie, magnitude[0]), medians
    )
    hopeless = jnp.any(member.masked & (tiers.point > 0)) | ~tiers.sound
    laws = Laws(Piecewise.of(law[:, 0]), member.eps, unit, caps / unit)
    max_steps = jnp.where(hopeless, 0, member.max_steps)
    earlier = None if warm is None else unpacked(warm, n)

    def on(face: FaceOracle) -> tuple[Incumbent, Tally]:
        return search(face, laws, ends, tiers.point, assess, tolerances, max_steps, earlier)

    if query.on_host and attempts_for(n):
        return _Solved(tiers, scales, *search_from_memory(on, tiers.face, assess, tolerances, unit))
    return _Solved(tiers, scales, *on(tiers.face))


@standard_modes
def _face_of_one(solved: _Solved, has_atoms: Array | None) -> tuple[kkt.Curvatures, Across]:
    scales, found = solved.scales, solved.found
    fixed, stiffness = jnp.where(found.proposal.moving, 0, jnp.inf)[:, None], found.stiffness[:, None]
    bounds, pieces = (fixed + stiffness, None) if has_atoms is None else (fixed, stiffness)
    curvatures = kkt.Curvatures.of(scales, scales.magnitude, bounds, pieces)
    across = across_face(solved.tiers.face, found, curvatures.unit[0])
    return curvatures, jax.tree.map(Frozen.of, across)


class ColumnGeneration(Solver[State]):
    name: ClassVar = "oracle"
    needs: ClassVar = "an Oracle, SpanningTrees or a large Knapsack, or a set that HiGHS searches"

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        """Where there is an encoding too, smoothing means the entropy of that."""
        return cls() if X.oracle is not None and (X.encoding is None or problem.eps is None) else None

    def search(self, task: Task) -> Candidate[State]:
        X, dtype = (
            (task.given.structure(), task.given.law.dtype) if task.X.foreign else (task.X, task.law.dtype)
        )
        assert X.oracle is not None
        query, warm = Query(X.oracle, dtype, X.greedy), task.given.warm.variables
        # A solver on the host takes one problem at a time anyway, and remembers its own points.
        alone = query.on_host or len(X.levels) > _MOST_TOGETHER

        def apart(function: Callable[..., Any]) -> Callable[..., Any]:
            return one_at_a_time(function, query.on_host) if alone else function

        usable = (
            warm is not None
            and not query.on_host
            and len(warm) == packed_size(slots_for(len(X.levels)), len(X.levels))
        )
        warm = warm.T if warm is not None and usable else None
        solved = each(functools.partial(apart(_search_one), query), members_of(task), warm)
        tiers, (separation, proposal, *_), tally = solved.tiers, solved.found, solved.tally
        # Only derivatives use this, so a plain solve drops it when it is compiled.
        curvatures, across = each(
            apart(_face_of_one), solved, tally.steps if view(task.law).has_atoms else None
        )

        malformed = tally.malformed | ~tiers.sound
        masses = jnp.where(malformed, jnp.nan, proposal.masses.T)[:, None]
        # A miss within a solver's tolerance widens the certificate. After a larger one it bounds nothing.
        separation = separation._replace(
            shortfall=jnp.where(tally.beaten, jnp.inf, separation.shortfall + tally.miss),
            resolution=separation.resolution + tally.miss,
        )
        return Candidate(
            masses,
            (proposal.reply.costs + proposal.entropy_costs).T[:, None],
            free=~task.given.masked[:, None],
            empty=jnp.any(task.given.masked & (tiers.point.T > 0), axis=0) & ~malformed,
            iterations=tally.steps,
            witness=Witness(jax.vmap(packed, out_axes=1)(solved.found.weights, solved.found.points)),
            state=State(separation, proposal.moving, curvatures, across),
            origins=tiers.shift.T[:, None],
            oracle_calls=tally.calls + tiers.calls,
            bad_oracle=tally.beaten | malformed,
        )

    def separation(self, task: Task, proposed: Table, candidate: Candidate[State]) -> Separation:
        return candidate.state.separation.after_snapping(proposed, candidate)

    def differentiable(self, problem: Problem, candidate: Candidate[State]) -> Optimum:
        def of_one(
            law: Marginal, eps: Array | None, point: tuple[Array, Array], state: State
        ) -> tuple[Array, Array]:
            zeros, dtype = jnp.zeros(len(state.moving), law.dtype), law.dtype
            program = Program.of_masses(thawed(state.across, dtype), zeros, zeros, dtype)
            system_of, weights = (
                jax.tree_util.Partial(thawed, state.across),
                state.moving.astype(dtype)[:, None],
            )
            eps = None if eps is None else eps[None]
            masses, thresholds = kkt.differentiable(
                program, system_of, law, weights, eps, point, state.curvatures
            )
            return masses, jnp.where(weights > 0, thresholds, point[1])

        point = jnp.moveaxis(candidate.masses, -1, 0), jnp.moveaxis(candidate.thresholds, -1, 0)
        found = each(of_one, batch_first(prepared(problem.law)), problem.eps, point, candidate.state)
        masses, thresholds = (jnp.moveaxis(part, 0, -1) for part in found)
        return Optimum(masses, thresholds, None if problem.eps is None else total(entropies(masses)))

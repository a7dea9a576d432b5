"""The way of a solve on a `Sublattice`. The jumps of its best point stand in for steps between levels."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.floats import just_below
from .._numerics.loops import one_at_a_time
from .._numerics.promotion import standard_promotion
from .._numerics.reductions import total
from .._solvers.comonotone.moves import Jumps
from .._solvers.comonotone.search import differentiable, packed, search
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.problem import precision
from ..marginals._contract import prepared, view
from ..polytopes.links import Lattice
from .judge import Claim, Separation, Verdict, judge
from .members import Member, each, members_of
from .problem import Answer, Problem, Witness, detached, with_derivative_of
from .scales import scales_of


def _after(jumps: Jumps, taken: Array) -> Array:
    """The point that these jumps lead to. Adding up their widths would round."""
    return jnp.max(jnp.where(taken & (jumps.widths > 0), jumps.ends, jumps.lowest[:, None]), axis=1)


def _solve_one(lattice: Lattice, ranges: Array, member: Member) -> tuple[Jumps, Verdict, Array]:
    law, counted = prepared(member.law), ~member.masked[:, None]
    grain = scales_of(law, counted.astype(law.dtype), None)[0].grain[0]
    jumps, steps = search(lattice, law, member.masked, grain, member.max_steps)
    if view(law).has_atoms:
        # A mass comes from a time, which finds the edge of an atom only to rounding.
        edges = jnp.clip(jumps.masses, law.sf(jumps.thresholds), law.sf(just_below(jumps.thresholds)))
        near = jnp.abs(edges - jumps.masses) <= 8 * precision(edges) * edges
        jumps = jumps._replace(masses=jnp.where(near & (jumps.widths > 0), edges, jumps.masses))

    # Counting each jump from the side of its law's mean keeps huge costs that are avoided out of the sums.
    # A mean may round past its only atom, so a jump that is never or always taken goes by its mass.
    base = _after(jumps, (jumps.masses == 1) | ((jumps.masses > 0) & (jumps.thresholds < law.mean())))[
        :, None
    ]
    likely = jumps.ends <= base
    widths, below = jumps.widths, jnp.where(likely, jumps.widths, 0)
    settled = jnp.where(counted, base * law.mean(), 0)
    terms = jnp.concatenate([settled, jumps.thresholds * widths * (jumps.masses - likely)], axis=1)[..., None]
    separation = Separation(
        best=total(terms) + jumps.loss,
        size=total(jnp.abs(terms)),
        shortfall=jumps.loss[None],
        misses=jnp.zeros((1, 1), law.dtype),
    )
    scales, bulk = scales_of(law[..., None], (counted * ranges)[..., None], None)
    # What is in doubt counts for each jump by its share of the coordinate's range.
    scales = scales._replace(spreads=scales.spreads * (widths / jnp.where(ranges > 0, ranges, 1))[..., None])
    blur = view(law).has_diffuse * precision(widths) / 2 * jnp.abs(jumps.thresholds)
    widths, below, masses, thresholds = (
        x[..., None] for x in (widths, below, jumps.masses, jumps.thresholds)
    )
    claim = Claim(law[..., None], widths, below, masses, thresholds, blur[..., None], bulk)
    verdict = judge(claim, separation, scales, member.tolerance[None])
    return jumps, jax.tree.map(lambda leaf: leaf[..., 0], verdict), steps


def _attached(member: Member, jumps: Jumps, value: Array) -> tuple[Array, Array]:
    """The value and the mean point, with their derivatives."""
    law = prepared(member.law)
    widths, masses, thresholds = differentiable(law, jumps)
    sure = _after(jumps, (jumps.masses > 0.5) & (widths == 0))
    value = with_envelope(value, Payoff(law, None, widths, masses, thresholds, None))
    settled = jnp.where(member.masked, 0, sure * law.mean()[:, 0]).sum()
    return with_derivative_of(value, settled), sure + jnp.sum(widths * masses, axis=1)


def solve_comonotone(problem: Problem, lattice: Lattice) -> Answer:
    if problem.eps is not None:
        raise ValueError(
            "eps must be a concrete 0 on a Sublattice: its coordinates are real, so it has no entropy. "
            "Continuous marginals are smooth already."
        )
    ranges, members = jax.lax.stop_gradient((problem.steps.widths[..., 0], members_of(problem)))
    jumps, verdict, steps = each(
        functools.partial(one_at_a_time(standard_promotion(_solve_one)), lattice, ranges), members
    )
    sound = ~jumps.empty & jnp.isfinite(verdict.value)
    members = members_of(problem._replace(law=detached(problem.law, sound)))
    value, x = each(_attached, members, jumps, verdict.value)
    unknown = jnp.full_like(x.T[:, None], jnp.nan)
    witness = Witness(jax.vmap(packed, out_axes=1)(jumps))
    return Answer(
        value,
        verdict.lower,
        verdict.upper,
        unknown,
        unknown,
        verdict.converged,
        jumps.empty,
        steps,
        witness,
        x=x.T,
    )

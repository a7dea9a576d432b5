"""Derivatives of a `Program`'s optimum, by the implicit function theorem on its optimality conditions.

A barrier's last curvature says which bounds hold: it is tiny where one does not, and huge where one does.
Raising it to a power, in units that lie between the two, leaves the derivative on the optimal face.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._jax import in_float64
from .._jax.loops import absorbing_vmap, varying_like
from .._numerics.implicit import directional, implicit
from .._numerics.systems import System
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Priced, Program, Row, Variables
from .scales import Scales
from .tolerances import ROUNDING

_SOLVES = 3  # the later ones are iterative refinement
_FLAT = 1e-5  # the least curvature that is factored, in units
_RIGID = 1e10  # times the curvature of the widest law: what is held this firmly does not move at all
# The last barrier's curvature may be this large at a variable that is merely forced to be small.
_FIRM = {"float32": 1e5, "float64": 1e3}
_YIELDING = 1e8  # a factorization may let a constraint yield as if it had this curvature

SystemOf = Callable[[DTypeLike], System]
"""A pytree that gives the constraints in either float type."""


class Curvatures(NamedTuple):
    """What a search knows of the optimal face. All but `unit` are multiples of it."""

    unit: Row
    linear: Array  # nothing is curved
    rigid: Row
    bounds: Variables  # the barrier's at each variable; infinite for one that is fixed
    pieces: Priced | None  # that of each mass, with the barrier on its pieces; None without atoms

    @staticmethod
    def of(scales: Scales, unit: Row, bounds: Variables, pieces: Priced | None) -> "Curvatures":
        """`unit` is the size of the costs that the search had to tell apart."""
        pivot, linear = (
            jnp.minimum(jnp.minimum(unit, scales.spread), scales.narrowest),
            scales.narrowest == jnp.inf,
        )
        # Where nothing is curved, any unit gives the same derivatives, and a large one the firmest bounds.
        unit = jnp.where(linear, jnp.maximum(pivot, scales.magnitude), pivot)
        rigid = _RIGID * jnp.maximum(scales.widest / unit, 1)
        bounds, pieces = jax.tree.map(lambda part: jnp.minimum(part / pivot, rigid), (bounds, pieces))
        return Curvatures(unit, linear, rigid, bounds, pieces)


class _Conditions(NamedTuple):
    law: Marginal
    eps: Row | None
    program: Program  # only its reward may move
    # The rest are constants.
    system_of: SystemOf
    weights: Priced
    thresholds: Priced
    unit: Row
    rigid: Row
    stiffness: Variables
    kinks: Priced  # the stiffness that holds a mass between two atoms
    held: Array


def _interior(values: Array) -> tuple[Array, Array]:
    """`values` and their complement, kept far enough from 0 that two derivatives stay finite."""
    rounding = jnp.finfo(values.dtype).eps
    least = jnp.finfo(values.dtype).tiny ** 0.3
    return jnp.where(values > least, values, least), jnp.where(1 - values > rounding, 1 - values, rounding)


def _own_curvatures(conditions: _Conditions, variables: Variables) -> tuple[Priced, Variables]:
    """Those of the laws and of the entropy, in units."""
    program, unit = conditions.program, conditions.unit
    above, below = _interior(variables[program.priced])
    falls = jax.jvp(
        view(conditions.law).quantile, (below, above), (jnp.ones_like(below), -jnp.ones_like(above))
    )[1]
    if conditions.eps is None:
        return falls / unit * conditions.weights, jnp.zeros_like(variables)
    return falls / unit * conditions.weights, conditions.eps / unit * program.entropic[:, None] / _interior(
        variables
    )[0]


def _product(system: System, hessian: Variables, unknowns: Array) -> Array:
    moves, duals = jnp.split(unknowns, [len(hessian)])
    return jnp.concatenate([hessian * moves + system.adjoint(duals), system.apply(moves)])


@absorbing_vmap
def _refined(system_of: SystemOf, hessian: Variables, rigid: Row, rhs: Array) -> Array:
    """The linearized conditions, solved in float64 by a milder system that is applied to its own error."""
    system, hessian, wide = system_of(jnp.float64), hessian.astype(jnp.float64), rhs.astype(jnp.float64)
    one = jnp.ones_like(hessian[0])
    factors = system.factor(
        jnp.maximum(hessian, _FLAT), 16 * ROUNDING * one, jnp.maximum(_YIELDING * one, rigid / _RIGID * 1e4)
    )

    def refine(_: int, known: Array) -> Array:
        error = jnp.split(wide - _product(system, hessian, known), [len(hessian)])
        return known + jnp.concatenate(system.solve(factors, *error))

    found = jax.lax.fori_loop(0, _SOLVES, refine, varying_like(jnp.zeros_like(wide), (wide, hessian)))
    # A problem that the loss leaves out adds nothing, even if its system is broken.
    return jnp.where(jnp.isnan(found) & ~jnp.any(rhs != 0, axis=0), 0, found).astype(rhs.dtype)


def _tangent(
    point: tuple[Variables, Priced], conditions: _Conditions, tangents: _Conditions
) -> tuple[Variables, Priced]:
    variables, program, unit, held = point[0], conditions.program, conditions.unit, conditions.held

    def forcing(moved: _Conditions) -> tuple[Array, Array, Array]:
        above, below = _interior(variables[program.priced])
        prices = conditions.weights * view(moved.law).quantile(below, above) / unit
        edges = jnp.zeros_like(prices)
        if view(moved.law).has_atoms:
            edges = conditions.kinks * moved.law.sf(conditions.thresholds)
        direct = moved.program.reward[:, None] / unit
        if moved.eps is not None:
            direct -= moved.eps / unit * program.entropic[:, None] * (1 + jnp.log(_interior(variables)[0]))
        return direct + program.spread(prices + edges), direct, program.spread(edges)

    gradient, direct, edges = directional(forcing, conditions, tangents)
    falls, smoothing = _own_curvatures(conditions, variables)
    hessian = conditions.stiffness + jnp.where(held, 0, smoothing + program.spread(falls + conditions.kinks))
    system, system_of = varying_like((program.system, conditions.system_of), hessian)

    def solved(gradient: Variables) -> list[Array]:
        # One vector, since transposition refuses a right-hand side of which a part is a constant zero.
        found = jax.lax.custom_linear_solve(
            lambda unknowns: _product(system, hessian, unknowns),
            jnp.pad(jnp.where(held, 0, gradient), ((0, len(program.target)), (0, 0))),
            lambda _, rhs: in_float64(_refined, system_of, hessian, conditions.rigid, rhs),
            symmetric=True,
        )
        return jnp.split(found, [len(hessian)])

    move, duals = solved(gradient)
    if conditions.eps is None and not view(conditions.law).has_diffuse:
        # A linear program's solution moves with the probabilities alone, however near a tie its costs are.
        move = solved(edges)[0]
    # Exactly 0, since a loss may weigh such a variable by -1e30.
    move = jnp.where(held, 0, move)
    prices = unit * (program.system.adjoint(duals) - direct + smoothing * move)[program.priced]
    return move, prices / jnp.where(conditions.weights > 0, conditions.weights, 1)


def differentiable(
    program: Program,
    system_of: SystemOf,
    law: Marginal,
    weights: Priced,
    eps: Row | None,
    point: tuple[Variables, Priced],
    curvatures: Curvatures,
) -> tuple[Variables, Priced]:
    """The optimal variables and thresholds in `point`, with derivatives in the law, eps and the reward."""
    unit, linear, rigid, bounds, pieces = curvatures
    firm = jnp.where(linear, 1.0, _FIRM[law.dtype.name])
    conditions = _Conditions(
        law, eps, program, system_of, weights, point[1], unit, rigid, bounds, 0 * weights, bounds < 0
    )
    falls, smoothing = _own_curvatures(jax.lax.stop_gradient(conditions), point[0])
    own = smoothing + program.spread(falls)

    def sharpened(barrier: Array, own: Array) -> Array:
        hardening = 1 + jnp.minimum(barrier / jnp.maximum(own, firm), rigid**0.5) ** 2
        return jnp.minimum(barrier * jnp.minimum(barrier, 1) * hardening, rigid)

    stiffness = sharpened(bounds, own)
    held = ~(stiffness + own < rigid / 2)
    # Against a cap, the barrier may not know that a mass which was then snapped is far from its threshold.
    masses = point[0][program.priced]
    held |= program.spread((masses * (1 - masses) == 0) & (jax.lax.stop_gradient(law).sf(point[1]) == masses))
    if pieces is not None:
        barrier = pieces - falls
        conditions = conditions._replace(
            kinks=jnp.where(barrier > 0, sharpened(barrier, own[program.priced]), 0)
        )
    return implicit(
        _tangent, point, conditions._replace(stiffness=jnp.where(held, rigid, stiffness), held=held)
    )

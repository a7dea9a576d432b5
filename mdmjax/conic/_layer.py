"""The bound and its persistence, from the concave program over the encoding."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdmjax import Marginal, Polytope
from mdmjax._jax.modes import standard_modes
from mdmjax.marginals._contract import view

from ._template import Template, compile_layer, refuse_unusable, where_usable

_MOST_INFEASIBILITY = 1e-4


class Result(eqx.Module):
    """What a `Layer` returns. The fields mean what they do in a `Solution`; there is no certificate."""

    value: Float[Array, "*batch"]
    x: Float[Array, "..."]
    persistence: Float[Array, "... levels"]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


class Layer:
    """`solve(c, X)` at `eps = 0` and `sense="max"`, by a conic solver. Call it with marginals.

    Args:
        c: Marginals with the families, and the number of atoms, of those that the layer will be given.
        X: Any bounded polytope.
        solver: A cvxpylayers back end. The default, diffcp with Clarabel, supports `jax.grad` only;
            `"MOREAU"` also supports `jit` and `vmap`.
        solver_args: Options for that back end.
    """

    @standard_modes
    def __init__(self, c: Any, X: Polytope, *, solver: str | None = None, solver_args: dict | None = None):
        self._template = template = Template(c, X)
        cp, program = template.cp, template.program
        y = cp.Variable(len(program.start))
        # As a parameter, the reward also keeps a problem whose masses are all fixed a valid layer.
        reward = cp.Parameter(y.shape)
        objective, constraints = (
            reward @ y,
            [template.matrix @ y == program.target, y >= 0, y <= 1],
        )
        for block in template.blocks:
            tail, own = block.form.tail(cp, block.where, block.size, block.steps, y[block.variables])
            objective, constraints = objective + tail, constraints + own
        problem = cp.Problem(cp.Maximize(objective), constraints)
        self._solve = compile_layer(problem, [reward, *template.parameters], [y], solver, solver_args)

    @standard_modes
    def __call__(self, c: Any) -> Result:
        """Solve for these marginals. Leading axes are batch axes."""
        c, batch = self._template.flattened(c)
        values, usable = _scaled_values(self._template, c)
        refuse_unusable(usable)
        return _result(self._template, batch, c, self._solve(*values)[0], usable)


@functools.partial(jax.jit, static_argnums=0)
def _scaled_values(template: Template, c: Marginal) -> tuple[list[Array], Array]:
    """Conic solvers have absolute tolerances, and the optimum does not depend on the unit of cost."""
    fixed, reward = jax.lax.stop_gradient(c), template.program.reward
    sizes = jnp.abs(fixed.mean()) + fixed.stop_loss(fixed.mean())
    unit = sizes.max(axis=1, keepdims=True) + float(abs(reward).max())
    unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)
    values, usable = template.values(c, unit)
    return [reward / unit.astype(float), *values], usable


@functools.partial(jax.jit, static_argnums=(0, 1))
def _result(template: Template, batch: tuple[int, ...], c: Marginal, y: Array, usable: Array) -> Result:
    program, matrix = template.program, template.matrix.tocoo()
    given = template.levels, template.steps, program.fixed_masses, program.reward, program.constant, y
    levels, steps, fixed, reward, constant, y = (jnp.asarray(x, c.dtype) for x in given)
    # cvxpylayers does not pass on the solver's status, so a point outside the polytope stands for failure.
    target, entries = (jnp.asarray(x, c.dtype) for x in (program.target, matrix.data))
    misses = jnp.tile(-target, (len(y), 1)).at[:, matrix.row].add(entries * y[:, matrix.col])
    errors = jnp.hstack([jnp.abs(misses), -y, y - 1])
    usable &= errors.max(axis=1) < _MOST_INFEASIBILITY
    y = where_usable(usable, y)

    masses = jnp.tile(fixed, (len(y), 1)).at[:, program.thresholds].set(y[:, program.priced])
    masses = masses.reshape(-1, *steps.shape)
    value = (steps * view(c[..., None]).tail(masses)).sum(axis=(1, 2)) + c.mean() @ levels[:, 0]
    value = value + y @ reward + constant
    persistence = where_usable(usable, -jnp.diff(masses, prepend=1, append=0))
    return Result(
        value.reshape(batch),
        (persistence * levels).sum(axis=-1).reshape(batch + template.shape),
        persistence.reshape(*batch, *template.shape, -1),
    )

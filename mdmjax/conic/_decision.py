"""A first-stage decision under the user's own constraints, from the dual of the encoding's program."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdmjax import Polytope
from mdmjax._jax.modes import standard_modes
from mdmjax.marginals import as_float

from ._forms import Model
from ._template import Template, compile_layer, refuse_unusable, where_usable


class Decision(eqx.Module):
    """What a `DecisionLayer` returns.

    Attributes:
        decision: The best value of the decision variable.
        value: The least cost plus bound.
    """

    decision: Float[Array, "..."]
    value: Float[Array, "*batch"]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


class DecisionLayer:
    """Minimizes `cost + bound(c + shift, X)` over a CVXPY variable, subject to your constraints.

    Call it with marginals, then one array for each of `parameters`. The result is differentiable in all.

    Args:
        c: Marginals with the families, and the number of atoms, of those that the layer will be given.
        X: Any bounded polytope.
        decision: The CVXPY variable to return. The expressions below may hold other variables too.
        shift: An affine CVXPY expression of shape `X.shape`, added to the marginals.
        cost: A convex scalar CVXPY expression.
        constraints: Convex CVXPY constraints.
        parameters: The CVXPY parameters that appear in `shift`, `cost` and `constraints`.
        solver: As for `Layer`.
        solver_args: Likewise.
    """

    @standard_modes
    def __init__(
        self,
        c: Any,
        X: Polytope,
        decision: Any,
        *,
        shift: Any,
        cost: Any = 0.0,
        constraints: Sequence[Any] = (),
        parameters: Sequence[Any] = (),
        solver: str | None = None,
        solver_args: dict | None = None,
    ):
        self._template = template = Template(c, X)
        self._shapes = [parameter.shape for parameter in parameters]
        cp = template.cp
        if not isinstance(shift, cp.Expression) or shift.shape != X.shape or not shift.is_affine():
            raise ValueError(
                f"shift = {shift}, but it must be an affine CVXPY expression of shape {X.shape}."
            )
        value, means = cp.Variable(), cp.Parameter(len(template.levels))
        bound, own = _dual(template, means, cp.vec(shift, order="C"))
        problem = cp.Problem(cp.Minimize(value), [cost + bound <= value, *own, *constraints])
        if not problem.is_dcp(dpp=True):
            raise ValueError(
                "shift, cost and constraints must be convex by CVXPY's rules, and use parameters as its "
                "DPP rules allow."
            )
        if not any(decision is variable for variable in problem.variables()):
            raise ValueError("decision must be a CVXPY variable that appears in shift, cost or constraints.")
        if len(problem.parameters()) != 1 + len(parameters) + len(template.parameters):
            raise ValueError("parameters must list each CVXPY parameter of shift, cost and constraints once.")
        self._parameters = [*parameters, means, *template.parameters]
        self._solve = compile_layer(problem, self._parameters, [decision, value], solver, solver_args)
        self._plain = cp.Problem(problem.objective, problem.constraints)
        self._values = jax.jit(template.values)

    @standard_modes
    def __call__(self, c: Any, *parameters: Any) -> Decision:
        """Solve for these marginals. Their leading axes are batch axes, which parameters may share."""
        c, batch = self._template.flattened(c)
        values, usable = self._values(c)
        refuse_unusable(usable)
        if len(parameters) != len(self._shapes):
            raise ValueError(
                f"The layer has {len(self._shapes)} parameters, but was given {len(parameters)}."
            )
        given = []
        for index, (array, shape) in enumerate(zip(map(as_float, parameters), self._shapes, strict=True)):
            if array.shape not in (shape, batch + shape):
                raise ValueError(
                    f"Parameter {index} has shape {array.shape}, but needs {shape} or {batch + shape}."
                )
            given.append(jnp.broadcast_to(array, batch + shape).reshape(-1, *shape).astype(float))
        means = where_usable(usable, c.mean(), 0.0).astype(float)
        values = [*given, means, *values]
        solvable = self._solvable(jax.lax.stop_gradient(values))
        results = (where_usable(usable & solvable, x).astype(c.dtype) for x in self._solve(*values))
        return Decision(*(x.reshape(batch + x.shape[1:]) for x in results))

    def _solvable(self, values: list[Array]) -> Array:
        """cvxpylayers returns numbers even for an infeasible or unbounded problem, so ask CVXPY itself."""
        count = len(values[0])
        if any(isinstance(value, jax.core.Tracer) for value in values):
            return jax.pure_callback(
                lambda values: np.array([status == "optimal" for status in self._statuses(values)]),
                jax.ShapeDtypeStruct((count,), bool),
                values,
                vmap_method="sequential",
            )
        for index, status in enumerate(self._statuses(values)):
            if status != "optimal":
                raise ValueError(f"Problem {index} of the batch is {status}. Check cost and constraints.")
        return jnp.ones(count, bool)

    def _statuses(self, values: list[Array]) -> Iterator[str]:
        for member in zip(*map(np.asarray, values), strict=True):
            try:
                for parameter, value in zip(self._parameters, member, strict=True):
                    parameter.value = value
                self._plain.solve(solver="CLARABEL")
                yield self._plain.status.replace("optimal_inaccurate", "optimal")
            except (ValueError, self._template.cp.SolverError) as error:
                yield f"not solvable ({error})"


def _dual(template: Template, means: Any, shift: Any) -> Model:
    """An expression whose minimum is the bound. Pricing the equalities leaves a problem for each variable."""
    cp, program = template.cp, template.program
    prices = cp.Variable(len(program.target))
    charges = template.matrix.T @ prices - program.reward
    certain = template.levels[:, 0] + (
        template.steps * program.fixed_masses.reshape(template.steps.shape)
    ).sum(1)
    bound = program.target @ prices + certain @ (means + shift) + program.constant
    constraints: list[Any] = []
    unpriced = np.ones(len(program.start), bool)
    unpriced[program.priced] = False
    if unpriced.any():
        bound += cp.sum(cp.neg(charges[np.flatnonzero(unpriced)]))
    for block in template.blocks:
        thresholds = charges[block.variables] / block.steps - shift[block.coordinates]
        loss, own = block.form.stop_loss(cp, block.where, block.size, block.steps, thresholds)
        bound, constraints = bound + loss, constraints + own
    return bound, constraints

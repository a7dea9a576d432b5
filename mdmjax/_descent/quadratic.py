"""Small dense quadratic programs on the unit box."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

_MAX_STEPS = 50


# Batched Cholesky factorizations can hang on the CPU.
@jax.custom_batching.sequential_vmap
def solve_box_program(
    curvature: Float[Array, " n"],
    cost: Float[Array, " n"],
    rows: Float[Array, "m n"],
    limits: Float[Array, " m"],
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Minimize `curvature . x^2 / 2 + cost . x` over `rows x <= limits` and `0 <= x <= 1`.

    Mehrotra's interior-point method, run until rounding stops it. Returns `x` and the rows' multipliers.
    """
    m, n = rows.shape
    eps = jnp.finfo(rows.dtype).eps

    def parts(stacked: Array) -> list[Array]:
        """Slacks and multipliers are stacked in the order: rows, lower limits, upper limits."""
        return jnp.split(stacked, [m, m + n])

    def step(state: tuple) -> tuple:
        slack, dual, count = state
        row_slack, x, _ = parts(slack)
        y = parts(dual)[0]
        row_ratio, below_ratio, above_ratio = parts(dual / slack)
        compliance = 1 / (curvature + below_ratio + above_ratio)
        normal = (rows * compliance) @ rows.T
        factor = cho_factor(normal + jnp.diag(1 / row_ratio + 8 * eps * jnp.diag(normal)))

        def direction(target: Array) -> tuple[Array, Array, Array]:
            row_target, below_target, above_target = parts(target / slack)
            force = below_target - above_target - curvature * x - cost - y @ rows
            infeasibility = rows @ x + row_slack - limits
            dy = cho_solve(factor, rows @ (compliance * force) + infeasibility + (row_target - y) / row_ratio)
            dx = compliance * (force - dy @ rows)
            d_slack = jnp.concatenate([(row_target - y - dy) / row_ratio, dx, -dx])
            d_dual = (target - dual * d_slack) / slack - dual
            shrink = jnp.maximum((-d_slack / slack).max(), (-d_dual / dual).max())
            return d_slack, d_dual, 1 / jnp.maximum(shrink / 0.99, 1)

        d_slack, d_dual, length = direction(jnp.zeros_like(slack))
        centring = ((slack + length * d_slack) @ (dual + length * d_dual) / (slack @ dual)) ** 3
        d_slack, d_dual, length = direction(centring * (slack * dual).mean() - length * d_slack * d_dual)
        sound = jnp.isfinite(d_slack).all() & jnp.isfinite(d_dual).all()
        return (
            jnp.where(sound, slack + length * d_slack, slack),
            jnp.where(sound, dual + length * d_dual, dual),
            jnp.where(sound, count + 1, _MAX_STEPS),
        )

    def unfinished(state: tuple) -> Array:
        slack, dual, count = state
        return (count < _MAX_STEPS) & ((slack * dual).mean() > eps**1.25)

    slack = jnp.concatenate(
        [jnp.maximum(limits - rows.sum(axis=1) / 2, 1), jnp.full_like(cost, 0.5, shape=2 * n)]
    )
    slack, dual, _ = jax.lax.while_loop(unfinished, step, (slack, 1 / slack, jnp.int32(0)))
    return parts(slack)[1], parts(dual)[0]

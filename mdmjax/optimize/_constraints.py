"""From a caller's limits and constraints to a `Region`."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import ArrayLike
from jaxtyping import Array

from .._jax.modes import standard_modes
from .._numerics.arguments import reals, refuse_entries
from .._numerics.arrays import MatrixLike
from ._projection import feasibility_tolerance
from ._region import Region

Numbers = Array | np.ndarray

_LP_TOLERANCE = 1e-9
_MOST_NAMED = 6


def numbers(name: str, given: MatrixLike, *, allow_infinite: bool = False) -> Numbers:
    """A NumPy array, checked, unless `given` is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given)
    dense = given.toarray() if sp.issparse(given) else given
    return reals(name, dense, None, allow_infinite=allow_infinite)


def _limit(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    try:
        array = numbers(name, given, allow_infinite=True)
    except ValueError as error:
        raise ValueError(f"No decision meets {name}: {error}") from None
    try:
        return array.__array_namespace__().broadcast_to(array, shape).ravel()
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but must broadcast to {shape}.") from None


def _rows(
    kind: str, left: MatrixLike | None, right: ArrayLike | None, start: Array
) -> tuple[Numbers, Numbers]:
    if (left is None) != (right is None):
        raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    rows = numbers(f"A_{kind}", [] if left is None else left)
    limits = numbers(f"b_{kind}", [] if right is None else right, allow_infinite=kind == "ub")
    if rows.size and rows.shape[1:] not in ((start.size,), start.shape) and rows.shape != (start.size,):
        raise ValueError(
            f"A_{kind} has shape {rows.shape}, but needs a row for each constraint and a column for each "
            f"of the {start.size} entries of the decision."
        )
    rows = rows.reshape(-1, start.size)
    if limits.shape not in ((), (len(rows),)):
        raise ValueError(f"A_{kind} has {len(rows)} rows, but b_{kind} has shape {limits.shape}.")
    return rows, limits + np.zeros(len(rows), limits.dtype)


def checked_region(
    start: Array,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    budget: ArrayLike | None,
    equalities: tuple[MatrixLike | None, ArrayLike | None],
    inequalities: tuple[MatrixLike | None, ArrayLike | None],
) -> Region:
    """Raises if concrete constraints contradict each other."""
    low = _limit("lower", -np.inf if lower is None else lower, start.shape)
    high = _limit("upper", np.inf if upper is None else upper, start.shape)
    blocks = {"A_eq": _rows("eq", *equalities, start), "A_ub": _rows("ub", *inequalities, start)}
    if budget is not None:
        blocks["budget"] = np.ones((1, start.size)), _limit("budget", budget, ())
    rows, limits = zip(*blocks.values(), strict=True)
    count = len(rows[0])

    if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):
        low, high = low.astype(start.dtype).astype(float), high.astype(start.dtype).astype(float)
        wrong = ((low > high) | (low == np.inf) | (high == -np.inf)).reshape(start.shape)
        refuse_entries(
            "No decision meets the limits: lower",
            low.reshape(start.shape),
            wrong,
            "it must be below infinity and at most upper",
        )
        if all(isinstance(part, np.ndarray) for part in (*rows, *limits)):
            names = [
                f"{name}[{i}]" if name != "budget" else name
                for name in blocks
                for i in range(len(blocks[name][0]))
            ]
            region = Region(low, high, np.vstack(rows), np.concatenate(limits), count)  # type: ignore[arg-type]
            _refuse_contradiction(region, names, feasibility_tolerance(start.dtype))
            return jax.tree.map(lambda part: part.astype(start.dtype), region)
    parts = (low, high, jnp.vstack(rows), jnp.concatenate(limits))
    cast = [jnp.asarray(part, start.dtype) for part in parts]
    return Region(cast[0], cast[1], cast[2], cast[3], count)


@jax.jit
@standard_modes
def normalized(region: Region) -> Region:
    """Each row gets a length of 1, and an inequality with no limit becomes `0 <= 1`."""
    absent = (region.limits == jnp.inf) & ~region.equal
    rows = jnp.where(absent[:, None], 0, region.rows)
    fixed = jax.lax.stop_gradient(rows)
    largest = jnp.abs(fixed).max(axis=1)
    lengths = largest * jnp.linalg.norm(fixed / largest[:, None], axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    limits = jnp.where(absent, 1, region.limits) / lengths
    return Region(region.lower, region.upper, rows / lengths[:, None], limits, region.equalities)


def _refuse_contradiction(region: Region, names: list[str], tolerance: float) -> None:
    """Find the point that misses its worst row by least. The rows that resist are the ones in conflict."""
    lower, upper, rows, limits = map(np.asarray, (region.lower, region.upper, region.rows, region.limits))
    index = np.r_[np.flatnonzero(limits < np.inf), : region.equalities].astype(int)
    signs = np.where(np.arange(len(index)) < len(index) - region.equalities, 1, -1)
    lengths = np.linalg.norm(rows[index], axis=1)
    factors = signs / np.where(lengths > 0, lengths, 1)
    rows, limits = rows[index] * factors[:, None], limits[index] * factors

    least = rows * np.where(rows > 0, lower, np.where(rows < 0, upper, 0))
    unmet = least.sum(axis=1) - tolerance * np.abs(least).sum(axis=1) > limits
    conflict = np.flatnonzero(unmet | (limits == -np.inf))[:1]
    missed = (rows @ np.clip(0, lower, upper) - limits).max(initial=0)
    if not len(conflict) and len(names) > 1 and missed > 0:
        from scipy.optimize import linprog  # slow to import, and seldom needed

        found = linprog(
            np.r_[np.zeros(len(lower)), 1],
            np.column_stack([rows, -np.ones(len(rows))]),
            limits / missed,
            bounds=np.column_stack([np.r_[lower / missed, 0], np.r_[upper / missed, np.inf]]),
            options={"primal_feasibility_tolerance": _LP_TOLERANCE},
        )
        if found.status == 0:
            resisting = np.flatnonzero(found.ineqlin.marginals < -_LP_TOLERANCE)
            sizes = np.abs(rows[resisting]) @ np.abs(found.x[:-1]) + np.abs(limits[resisting]) / missed
            conflict = resisting if found.fun > tolerance * sizes.max(initial=0) + _LP_TOLERANCE else conflict
    if len(conflict):
        named = [names[i] for i in np.unique(index[conflict])]
        more = f" and {len(named) - _MOST_NAMED} more rows" * (len(named) > _MOST_NAMED)
        limited = " within lower and upper" * bool(np.isfinite(np.r_[lower, upper]).any())
        raise ValueError(
            f"No decision meets {', '.join(named[:_MOST_NAMED])}{more}{limited}: the constraints contradict "
            "each other, so the problem is infeasible. Relax one of them."
        )

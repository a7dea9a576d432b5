"""0/1 points under concrete rows whose right-hand sides are traced."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax.host import called_on_host
from .._jax.modes import standard_modes
from .._numerics.arguments import matrix
from .._numerics.arrays import MatrixLike, Numbers, Stored, as_float
from .._numerics.frozen import Frozen, frozen
from .._numerics.systems import System
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .encoding.presolve import Affine, relative_interior, span_of, system_of
from .encoding.program import Program
from .highs import Model
from .mixed_integer import Modelled, binary_model
from .unimodular import is_recognized

_REMEMBERED = 2**20  # numbers, in the interior points of the latest right-hand sides
_ROUNDING = 1e-6  # of a traced right-hand side, which may be a float32


def _rows(kind: str, left: MatrixLike | None, right: Numbers | None, n: int) -> tuple[sp.csr_array, Array]:
    rows, bounds = matrix(f"A_{kind}", left, n), as_float([] if right is None else right).ravel()
    if len(bounds) != rows.shape[0]:
        raise ValueError(f"A_{kind} has {rows.shape[0]} rows, but b_{kind} has {len(bounds)} entries.")
    return Affine.of(rows).matrix, bounds


class _Relaxed(Polytope):
    """Where the relaxation is integral. One linear program on the host finds what each instance fixes."""

    _system: System
    _span: Stored
    _target: Stored
    _start: Stored
    _feasible: Bool[Array, ""]
    _n: int = eqx.field(static=True)

    def __init__(
        self, rows: sp.csr_array, bounds: Float[Array, " rows"], count: int, units: np.ndarray | None
    ):
        """The first `count` rows are inequalities. At a 0/1 point each row is a multiple of its `units`."""
        most, n = rows.maximum(0).sum(axis=1), rows.shape[1]
        ranges = np.where(
            np.arange(len(most)) < count, abs(rows).sum(axis=1), abs(rows).max(axis=1).toarray().ravel()
        )
        scales = 2.0 ** -np.ceil(np.log2(np.where(ranges > 0, ranges, 1)))
        scaled, upper = sp.csr_array(sp.diags_array(scales) @ rows), np.arange(len(most)) < count
        system = system_of(Affine.of(-scaled[:count]), Affine.of(scaled[count:]), 0)[0]

        @functools.lru_cache(maxsize=max(_REMEMBERED // (n + len(most)), 1))
        def analysis(given: tuple[float, ...]) -> tuple[Frozen, Frozen, bool]:
            sides, interior = np.where(upper, np.minimum(given, most), given), None
            if units is not None:
                whole = np.round(sides / units)
                near = np.isclose(sides / units, whole, _ROUNDING, _ROUNDING)
                sides = np.where(near, whole, np.where(upper, np.floor(sides / units), np.nan)) * units
            target = scales * sides
            if np.isfinite(target).all():
                slacks = Affine.of(-scaled[:count], target[:count])
                interior = relative_interior(Affine.of(scaled[count:], -target[count:]), slacks)
            if interior is None:
                return Frozen.of_numpy(0 * most), Frozen.of_numpy(np.zeros(n + count)), False
            room = np.where(slacks(interior) > 1e-11, slacks(interior), 0)
            return Frozen.of_numpy(target), Frozen.of_numpy(np.append(interior, room)), True

        blank = Frozen.of_numpy(most), Frozen.of_numpy(np.zeros(n + count)), np.False_
        kinds = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), blank)
        found = called_on_host(lambda bounds: analysis(tuple(bounds.tolist())), kinds, bounds)
        self._target, self._start, self._feasible = found
        self._system, self._span, self._n = frozen(system), frozen(np.asarray(span_of(system))), n

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._n,)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self._n, np.inf)

    def _structure(self, dtype: DTypeLike) -> Structure:
        def encoding() -> Program:
            masses, slacks = jnp.split(self._start, [self._n])
            program = Program.of_masses(self._system, self._target, masses, dtype)
            return dataclasses.replace(program.with_slacks(slacks, self._span), corner=self._start)

        return Structure(binary_table(self._n, dtype), encoding=encoding, valid=self._feasible)


@standard_modes
def with_traced_sides(
    n: int, equalities: tuple[MatrixLike, Numbers], limits: tuple[MatrixLike, Numbers], integral: bool | None
) -> Polytope:
    (A_ub, b_ub), (A_eq, b_eq) = _rows("ub", *limits, n), _rows("eq", *equalities, n)
    rows, bounds, count = sp.csr_array(sp.vstack([A_ub, A_eq])), jnp.concatenate([b_ub, b_eq]), len(b_ub)
    if integral is None and is_recognized(Affine.of(rows), np.full(n, 0.5)):
        units = abs(rows).max(axis=1).toarray().ravel()
        return _Relaxed(rows, bounds, count, np.where(units > 0, units, 1))
    if integral:
        return _Relaxed(rows, bounds, count, None)

    def model(bounds: np.ndarray) -> Model:
        return binary_model(rows, np.where(np.arange(len(bounds)) < count, -np.inf, bounds), bounds)

    return Modelled.of_traced(model, n, bounds)

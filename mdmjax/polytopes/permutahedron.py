"""Rankings."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._numerics.arguments import whole_number
from .base import Polytope, Structure, built_now
from .birkhoff import draw_permutations
from .encoding.presolve import Affine, build_program, check_size
from .encoding.program import Program

MAX_LENGTH = 10_000
MAX_ENCODED_LENGTH = 100


@functools.lru_cache(maxsize=8)
def _assignment_program(n: int) -> Program:
    """`y[i, l]` says that coordinate i takes the l-th level."""
    check_size(n, "coordinates to smooth or separate a Permutahedron on", MAX_ENCODED_LENGTH)
    identity, ones = sp.eye_array(n), np.ones((1, n))
    margins = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity).tocsr()[1:]])
    at_least = sp.kron(identity, np.triu(np.ones((max(n - 1, 1), n)), 1))
    return build_program(np.full(n * n, 1 / n), Affine.of(at_least), equalities=Affine.of(margins, -1.0))


class Permutahedron(Polytope):
    """The permutations of 1..n. The entropy is the sum of the Shannon entropies of the coordinates."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = whole_number("n", n, 1)
        check_size(self.n, "coordinates", MAX_LENGTH)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def levels(self) -> np.ndarray:
        ranks = np.minimum(np.arange(1.0, max(self.n, 2) + 1), self.n)
        return np.broadcast_to(ranks, (self.n, len(ranks)))

    @property
    def max_entropy(self) -> float:
        return self.n * math.log(self.n)

    def _structure(self, dtype: DTypeLike) -> Structure:
        ranks = jnp.asarray(self.levels[0], jax.dtypes.canonicalize_dtype(dtype))
        return Structure(
            jnp.broadcast_to(ranks, self.levels.shape),
            encoding=lambda: built_now(_assignment_program(self.n), dtype),
            ranked=self.n > 1,
            sampler=self._draw,
            argmax=lambda costs: ranks[jnp.argsort(jnp.argsort(costs, axis=0), axis=0)],
        )

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        masses = jnp.pad(masses[:, : self.n - 1], ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        return draw_permutations(key, -jnp.diff(masses), count)

    def __repr__(self) -> str:
        return f"Permutahedron({self.n})"

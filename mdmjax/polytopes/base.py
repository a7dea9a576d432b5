"""What a polytope says about itself. It never solves anything."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.sharing import is_compiling
from .._numerics.frozen import frozen, on_host, thawed
from .encoding.forest import Forest
from .encoding.presolve import Encoding
from .encoding.program import Program
from .links import Lattice

Sampler = Callable[[PRNGKeyArray, Array, Array | None, int], Int[Array, "count n"]]
"""From a key, one problem's masses, its variables in the encoding if it has any, and a count: random points
of X with those masses, as indices into the levels."""

Argmax = Callable[[Float[Array, "n batch"]], Float[Array, "n batch"]]
"""From plain costs to a best point of X for each. A cost of -inf is a mask: the point is 0 there if it can
be. No cost is NaN or +inf."""


@dataclasses.dataclass(frozen=True)
class Structure:
    """The levels of X, and whichever further descriptions it has. Solvers declare which they need."""

    levels: Float[Array, "n L"]
    signed: bool = False  # some level is negative
    encoding: Callable[[], Program] | None = None
    # In its place, where masks may mark padding: from the masks to a program with a target for each problem.
    padded: Callable[[Bool[Array, "n batch"]], Program] | None = None
    cardinality: int | Int[Array, ""] | None = None  # X is the 0/1 vectors with this many ones
    at_most: bool = False  # or with fewer
    ranked: bool = False  # X is the permutations of its levels
    margins: bool = False  # the encoding is a table of masses with given row and column sums
    forest: Forest | None = None  # X is the integers under difference constraints along these edges
    oracle: Callable[[Array], Array] | None = None  # a pytree; from one problem's costs to a best 0/1 point
    greedy: bool = False  # the oracle only compares costs, and so rounds nothing
    foreign: bool = False  # the oracle is the user's JAX code, which must run in the caller's float type
    lattice: Lattice | None = None  # X is real, and `levels` are only its least and greatest points
    rays: Float[Array, "rays n"] | None = None  # X is unbounded along these
    sampler: Sampler | None = None  # without one, vertices are peeled off the encoding
    argmax: Argmax | None = None  # without one, a best point comes from a solve and a draw
    valid: Bool[Array, ""] | bool = True  # False where traced data leave X empty
    # Only where points also earn rewards that are not in `c.x`: the best value for plain costs, with those.
    longest: Callable[[Float[Array, "n batch"]], Float[Array, " batch"]] | None = None

    def program(self, masked: Bool[Array, "n batch"]) -> Program:
        assert self.encoding is not None
        return self.encoding() if self.padded is None else self.padded(masked)


class Polytope(eqx.Module):
    """A finite set X of decisions. To define your own, use `Encoded`."""

    # Equinox would wrap each bound method in a module, which `jax.jit` cannot hash.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def levels(self) -> np.ndarray:
        """The values that each coordinate takes, ascending, of shape `shape + (L,)`; short rows repeat."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The trailing shape of the costs."""

    @property
    @abc.abstractmethod
    def max_entropy(self) -> float:
        """An upper bound on the smoothing entropy H, so that `Z* <= Z_eps <= Z* + eps * max_entropy`."""

    @abc.abstractmethod
    def _structure(self, dtype: DTypeLike) -> Structure:
        """See `describe`, which calls this once the polytope's floats are thawed."""

    def _planned(self) -> Self:
        """See `as_constant`."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


def as_constant(X: Polytope) -> Polytope:
    """Inside `jit`, what is concrete in X is compiled in anyway, and so may have a plan of its own."""
    return X._planned() if is_compiling() else X


def describe(X: Polytope, dtype: DTypeLike) -> Structure:
    """All that the rest of the library may ask of X, in float32 or float64."""
    return thawed(X, dtype)._structure(dtype)


def host_encoding(X: Polytope) -> tuple[np.ndarray, Program, bool]:
    """The table of levels, the program, and whether X is bounded, in NumPy and float64."""
    structure = on_host(X)._structure(np.float64)
    if structure.encoding is None:
        raise ValueError(f"{X!r} has no linear encoding. Use mdmjax.solve.")
    bounded = structure.rays is None or not len(structure.rays)
    return np.asarray(structure.levels, float), on_host(structure.encoding()), bounded


class Prebuilt(Polytope):
    """A polytope whose constructor builds its encoding."""

    _encoding: Encoding = eqx.field(converter=frozen)

    @property
    def levels(self) -> np.ndarray:
        return on_host(self._encoding.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._encoding.shape

    @property
    def max_entropy(self) -> float:
        return on_host(self._encoding.max_entropy)[()]

    def _structure(self, dtype: DTypeLike) -> Structure:
        levels, program = self._encoding.levels, self._encoding.program
        return Structure(levels.reshape(-1, levels.shape[-1]), self._encoding.signed, lambda: program)


def parted_at_zero(X: Polytope) -> Polytope:
    """The same set, with the level 0 added wherever a step from one level to the next would cross it."""
    if not isinstance(X, Prebuilt) or getattr(X._encoding, "parted", None) is None:
        return X
    parted = object.__new__(Prebuilt)
    object.__setattr__(parted, "_encoding", X._encoding.parted)
    return parted


def with_reward(X: Prebuilt, reward: Float[Array, " variables"]) -> Prebuilt:
    """X, whose program's variables earn this much more. The reward may be traced, and has derivatives."""
    total = thawed(X._encoding.program.reward, reward.dtype) + reward
    return eqx.tree_at(lambda X: X._encoding.program.reward, X, total)


def binary_levels(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.array([0.0, 1.0]), (*shape, 2))


def binary_table(count: int, dtype: DTypeLike) -> Array:
    """`binary_levels` on one axis. The compiler sees each column as one number, and folds it."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jnp.concatenate([jnp.full((count, 1), level, dtype) for level in (0, 1)], axis=1)


def built_now(program: Program, dtype: DTypeLike) -> Program:
    """A program from NumPy, for a polytope that builds one only when it is asked."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None), program)


def entropy_bound(count: int, total: float) -> float:
    """The most that `-sum(y log y)` can be for `count` non-negative numbers that sum to at most `total`."""
    total = min(total, count / np.e)
    return float(total * np.log(count / total)) if total > 0 else 0.0

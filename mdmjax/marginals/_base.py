"""`Marginal`: what users call, what solvers call, and arithmetic."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import Numbers, concrete, joint_shape, promote
from ._batched import Batched
from ._compiled import compiled, elementwise
from ._custom import PUBLIC_METHODS, custom_law, is_plausible, set_up_custom
from ._domains import FINITE, MASK, NUMBER, PROBABILITY, Domain, checked
from ._elementary import epsilon
from ._law import Law, Pair

# A solver's shares can miss [0, 1] by its tolerance.
_SHARE = Domain(lambda u: (u >= -1e-3) & (u <= 1 + 1e-3), PROBABILITY.requirement)


class Marginal(Batched):
    """An array of univariate laws. Arguments of its methods broadcast against `shape`.

    Marginals are pytrees, and compose: `c + a`, `c - a`, `a * c`, `c / a`, `-c`, `c[index]`,
    `c.positive_part()` and `concat`.

    To add a continuous family, subclass this, declare each parameter as a field, and write `mean`, `sf`,
    `quantile` and `stop_loss` with `jax.numpy`. The fields are converted to float arrays and broadcast
    for you. `pdf` and `tail` are derived unless you write them too.
    """

    # NumPy arrays and pandas series on the left of an operator defer to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in PUBLIC_METHODS:
            if name in vars(cls) and not hasattr(vars(cls)[name], "__wrapped__"):
                setattr(cls, name, elementwise(vars(cls)[name]))

    def __check_init__(self) -> None:
        if type(self)._law is Marginal._law:
            set_up_custom(self, Marginal)

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("a marginal is not an array of numbers; join several with mdmjax.concat")

    @elementwise
    def mean(self) -> Array:
        """E c."""
        return self._law().mean()

    @elementwise
    def sf(self, t: Numbers) -> Array:
        """The survival function P(c > t)."""
        return self._law().probabilities(t)[1]

    @elementwise
    def pdf(self, t: Numbers) -> Array:
        """The density at t of the part of the law that is not in atoms."""
        return self._law().pdf(t)

    def quantile(self, p: Numbers) -> Array:
        """The least t with P(c <= t) >= p. At p = 0 and p = 1, the ends of the support."""
        return self._lower_quantile(checked("quantile", "p", p, PROBABILITY))

    @elementwise
    def stop_loss(self, t: Numbers) -> Array:
        """E max(c - t, 0)."""
        return self._law().stop_loss(t)

    def tail(self, u: Numbers) -> Array:
        """The integral of the quantile function over the top u of the mass: min_t u t + stop_loss(t)."""
        return self._tail(checked("tail", "u", u, _SHARE))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws, of shape `shape + self.shape`, differentiable in the parameters."""
        lengths = shape if isinstance(shape, Sequence) else (shape,)
        return _sample(self, key, tuple(map(operator.index, lengths)))

    @compiled
    def positive_part(self) -> "Marginal":
        """The law of max(c, 0)."""
        return self._positive_part()

    def __add__(self, shift: Numbers) -> "Marginal":
        return _shift(self, _operand("c + a", shift, NUMBER), 1)

    def __radd__(self, shift: Numbers) -> "Marginal":
        return self + shift

    def __sub__(self, shift: Numbers) -> "Marginal":
        return _shift(self, _operand("c - a", shift, NUMBER), -1)

    def __rsub__(self, shift: Numbers) -> "Marginal":
        return -self + shift

    def __mul__(self, factor: Numbers) -> "Marginal":
        factor = _operand("a * c", factor, FINITE)
        value = concrete(factor)
        sign = 0 if value is None else 1 if np.all(value >= 0) else -1 if np.all(value <= 0) else 0
        return _scale(self, factor, sign)

    def __rmul__(self, factor: Numbers) -> "Marginal":
        return self * factor

    def __truediv__(self, divisor: Numbers) -> "Marginal":
        return self * (1 / _operand("c / a", divisor, Domain(lambda a: abs(a) > 0, "a number other than 0")))

    def __neg__(self) -> "Marginal":
        return self * -1.0

    # What solvers call.

    @elementwise
    def _cdf(self, t: Numbers) -> Array:
        return self._law().probabilities(t)[0]

    @elementwise
    def _log_sf(self, t: Numbers) -> Array:
        return self._law().log_sf(t)

    @elementwise
    def _log_pdf(self, t: Numbers) -> Array:
        return self._law().log_pdf(t)

    @elementwise
    def _quantile(self, p: Numbers, q: Numbers) -> Array:
        """The quantile at p, given also q = 1 - p so that both tails are accurate."""
        return self._law().quantile(p, q)

    @property
    def _has_atoms(self) -> bool:
        return False

    @property
    def _has_diffuse(self) -> bool:
        return True

    @compiled
    def _atoms(self) -> Pair:
        """Values and masses, each of shape `shape + (K,)`. An atom of no mass has a harmless value."""
        return self._law().atoms()

    @elementwise
    def _diffuse_mass(self) -> Array:
        return self._law().diffuse_mass()

    @elementwise
    def _diffuse_quantile(self, p: Numbers, q: Numbers) -> Pair:
        """The quantile t, and dt/dp, of the law conditional on missing `_atoms`. Both are finite."""
        return self._law().diffuse_quantile(p, q)

    def _exponential(self) -> Pair | None:
        """(loc, scale) if this is statically a shifted exponential."""
        return None

    def _samples(self) -> Any:
        """The ascending atoms, of shape `shape + (K,)`, if they are statically equally likely; else None."""
        return None

    def _prepared(self) -> "Marginal":
        """The same law with its tables built, for use inside a loop."""
        return self

    @compiled
    def _valid(self) -> Array:
        """Where the parameters describe a law with a finite mean, or a mask."""
        return is_plausible(self)

    @compiled
    def _masked(self) -> Array:
        return self.mean() <= MASK

    @compiled
    def _unmasked(self) -> Self:
        """The same structure, with a finite law in place of each masked one."""
        return self._finite_where(self._masked())

    # What the package's own families and compositions override.

    def _law(self) -> Law:
        return custom_law(self)

    def _finite_where(self, mask: Array) -> Self:
        def replace(leaf: Array, trailing: int) -> Array:
            # Ordinary parameters stay, so that equal scales stay equal and constant ones constant.
            far = jnp.abs(leaf) > (-MASK) ** 0.5
            return jnp.where(mask.reshape(mask.shape + (1,) * trailing) & far, 0.0, leaf)

        return self._map(replace)

    def _shifted(self, shift: Array) -> "Marginal":
        """self + shift, for a shift of the same shape and float type."""
        from ._affine import Shifted

        return Shifted(self, shift)

    def _scaled(self, factor: Array, sign: int) -> "Marginal":
        """self * factor. `sign` is 1 or -1 if all factors are known to be 0 or of that sign, else 0."""
        from ._affine import Scaled

        return Scaled(self, factor)

    def _positive_part(self) -> "Marginal":
        from ._clipped import Clipped

        return Clipped(self, jnp.zeros_like(jax.tree.leaves(self)[0]), None)

    @elementwise
    def _tail(self, u: Array) -> Array:
        return self._law().tail(u)

    @elementwise
    def _lower_quantile(self, p: Array) -> Array:
        # A level that equals a sum of probabilities, up to rounding, belongs to the lower atom.
        nudged = p if self._has_diffuse else jnp.where(p < 1, p * (1 - 4 * epsilon(p)), p)
        return jnp.where(PROBABILITY.holds(p), self._quantile(nudged, 1 - nudged), jnp.nan)


def _operand(operation: str, a: Numbers, domain: Domain) -> Any:
    if isinstance(a, Marginal):
        raise TypeError(
            f"In {operation}, a must be numbers, not a marginal: the law of the result would depend on "
            "the joint law. Put marginals side by side with mdmjax.concat."
        )
    return checked(operation, "a", a, domain)


def _aligned(operation: str, c: Marginal, a: Any) -> tuple[Marginal, Array]:
    c, a = promote((c, a))
    shape = joint_shape(operation, {"c": c.shape, "a": a.shape})
    return c._broadcast_to(shape), jnp.broadcast_to(a, shape)


@partial(jax.jit, static_argnums=2, inline=True)
def _shift(c: Marginal, shift: Any, sign: int) -> Marginal:
    c, shift = _aligned("c + a", c, shift)
    return c._shifted(shift if sign > 0 else -shift)


@partial(jax.jit, static_argnums=2, inline=True)
def _scale(c: Marginal, factor: Any, sign: int) -> Marginal:
    c, factor = _aligned("a * c", c, factor)
    return c._scaled(jnp.where(jnp.isinf(factor), jnp.nan, factor), sign)


@partial(jax.jit, static_argnums=2, inline=True)
def _sample(c: Marginal, key: Array, shape: tuple[int, ...]) -> Array:
    p = jax.random.uniform(key, shape + c.shape, c.dtype)
    p = p + epsilon(p) / 2  # The middle of each cell of the grid, so never 0 or 1.
    return c._quantile(p, 1 - p)

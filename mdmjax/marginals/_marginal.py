"""`Marginal`, and the wrappers that its arithmetic gives where a family cannot absorb the operation.

They share a file because each is defined by the other.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.arguments import FINITE, NUMBER, PROBABILITY, Domain, checked
from .._numerics.arrays import Numbers, as_float, joint_shape, promote
from ._batched import Batched, broadcast_to, map_parameters
from ._compiled import compiled, elementwise
from ._laws.clipped import ClippedLaw, clip
from ._laws.custom import PUBLIC_METHODS, custom_law, is_plausible, set_up_custom
from ._laws.law import MASK, Law, Pair
from ._laws.placed import Placed
from ._laws.standard import Signed
from ._special.elementary import epsilon, frozen_where, plus, times

_DIVISOR = Domain(lambda a: abs(a) > 0, "a number other than 0")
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
        return _lower_quantile(self, checked("p", p, PROBABILITY, owner="quantile"))

    @elementwise
    def stop_loss(self, t: Numbers) -> Array:
        """E max(c - t, 0)."""
        return self._law().stop_loss(t)

    def tail(self, u: Numbers) -> Array:
        """The integral of the quantile function over the top u of the mass: min_t u t + stop_loss(t)."""
        return _tail(self, checked("u", u, _SHARE, owner="tail"))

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
        # Only a plain number's sign is built into the result, so that new arrays compile nothing.
        plain = not isinstance(factor, Array) and np.ndim(factor) == 0
        sign = 0 if not plain else 1 if factor >= 0 else -1
        return _scale(self, factor, sign)

    def __rmul__(self, factor: Numbers) -> "Marginal":
        return self * factor

    def __truediv__(self, divisor: Numbers) -> "Marginal":
        divisor = _operand("c / a", divisor, _DIVISOR)
        return self * (1 / (as_float(divisor) if isinstance(divisor, Array) else divisor))

    def __neg__(self) -> "Marginal":
        return self * -1.0

    # What the package's own families and compositions override. Other packages go through `_contract`.

    @property
    def _has_atoms(self) -> bool:
        return False

    @property
    def _has_diffuse(self) -> bool:
        return True

    def _atoms(self) -> Pair:
        return self._law().atoms()

    def _exponential(self) -> Pair | None:
        return None

    def _samples(self) -> Array | None:
        return None

    def _prepared(self) -> "Marginal":
        return self

    def _valid(self) -> Array:
        return is_plausible(self)

    def _masked(self) -> Array:
        return self.mean() <= MASK

    def _law(self) -> Law:
        return custom_law(self)

    def _finite_where(self, mask: Array) -> Self:
        def replace(leaf: Array, trailing: int) -> Array:
            # Ordinary parameters stay, so that equal scales stay equal and constant ones constant.
            far = jnp.abs(leaf) > (-MASK) ** 0.5
            return jnp.where(mask.reshape(mask.shape + (1,) * trailing) & far, 0.0, leaf)

        return map_parameters(self, replace)

    def _shifted(self, shift: Array) -> "Marginal":
        """self + shift, for a shift of the same shape and float type."""
        return Shifted(self, shift)

    def _scaled(self, factor: Array, sign: int) -> "Marginal":
        """self * factor. `sign` is 1 or -1 if all factors are known to be 0 or of that sign, else 0."""
        return Scaled(self, factor)

    def _positive_part(self) -> "Marginal":
        return Clipped(self, jnp.zeros_like(jax.tree.leaves(self)[0]), None)


class Transformed(Marginal):
    """A function of a continuous marginal. Laws with atoms transform their atoms, which keeps them exact."""

    base: Marginal

    def _base_law(self) -> Placed:
        return cast(Placed, self.base._law())

    def _valid(self) -> Array:
        return self.base._valid()


class Shifted(Transformed):
    shift: Array

    def _law(self) -> Placed:
        law = self._base_law()
        return Placed(plus(law.loc, self.shift), law.scale, law.standard)

    def _valid(self) -> Array:
        return self.base._valid() & ~jnp.isnan(self.shift)

    def _exponential(self) -> Pair | None:
        inner = self.base._exponential()
        return None if inner is None else (self.shift, inner[1])

    def _shifted(self, shift: Array) -> Marginal:
        return Shifted(self.base, plus(self.shift, shift))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self.base._scaled(factor, sign)._shifted(times(factor, self.shift))


class Negated(Transformed):
    def _law(self) -> Placed:
        law = self._base_law()
        return Placed(-law.loc, law.scale, Signed(law.standard, None))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self.base._scaled(-factor, -sign)


class Scaled(Transformed):
    """A multiple whose sign is known only at run time."""

    factor: Array

    def _law(self) -> Placed:
        law = self._base_law()
        one = jnp.ones_like(self.factor)
        sign = jnp.where(self.factor < 0, -one, one)
        return Placed(times(self.factor, law.loc), sign * self.factor * law.scale, Signed(law.standard, sign))

    def _valid(self) -> Array:
        return self.base._valid() & jnp.isfinite(self.factor)

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return Scaled(self.base, factor * self.factor)


class Clipped(Transformed):
    """The law of clip(base, low, high). An end of None is absent, and costs nothing."""

    low: Array | None
    high: Array | None

    @property
    def _has_atoms(self) -> bool:
        return True

    def _ends(self) -> Pair:
        given = self.high if self.low is None else self.low
        assert given is not None
        return (
            jnp.full_like(given, -jnp.inf) if self.low is None else self.low,
            jnp.full_like(given, jnp.inf) if self.high is None else self.high,
        )

    def _law(self) -> "ClippedLaw":
        law = self._base_law()
        # A masked base is a point mass at an end, which avoids differences of huge numbers.
        gone = jnp.abs(law.loc) >= -MASK
        loc = jnp.where(gone, clip(law.loc, *self._ends()), law.loc)
        return ClippedLaw(Placed(loc, jnp.where(gone, 0.0, law.scale), law.standard), self.low, self.high)

    def _valid(self) -> Array:
        low, high = self._ends()
        return self.base._valid() & (low <= high)

    def _finite_where(self, mask: Array) -> Self:
        low = None if self.low is None else jnp.where(mask, -1.0, self.low)
        high = None if self.high is None else jnp.where(mask, 1.0, self.high)
        return self._replace(base=self.base._finite_where(mask), low=low, high=high)

    def _shifted(self, shift: Array) -> Marginal:
        low, high = (None if end is None else plus(end, shift) for end in (self.low, self.high))
        return Clipped(self.base._shifted(shift), low, high)

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        base = self.base._scaled(factor, sign)
        if sign == 0:
            first, second = (times(factor, end) for end in self._ends())
            return Clipped(base, jnp.where(factor < 0, second, first), jnp.where(factor < 0, first, second))
        ends = [None if end is None else times(factor, end) for end in (self.low, self.high)]
        return Clipped(base, *ends[::sign])

    def _positive_part(self) -> Marginal:
        low, high = (jnp.where(end < 0, 0.0, end) for end in self._ends())
        return Clipped(self.base, low, None if self.high is None else high)


def _operand(operation: str, a: Numbers, domain: Domain) -> Numbers:
    if isinstance(a, Marginal):
        raise TypeError(
            f"In {operation}, a must be numbers, not a marginal: the law of the result would depend on "
            "the joint law. Put marginals side by side with mdmjax.concat."
        )
    return checked("a", a, domain, owner=operation)


def _aligned(operation: str, c: Marginal, a: Numbers) -> tuple[Marginal, Array]:
    c, a = promote((c, a))
    shape = joint_shape(operation, {"c": c.shape, "a": a.shape})
    return broadcast_to(c, shape), jnp.broadcast_to(a, shape)


@partial(compiled, static_argnums=2)
def _shift(c: Marginal, shift: Numbers, sign: int) -> Marginal:
    c, shift = _aligned("c + a", c, shift)
    return c._shifted(shift if sign > 0 else -shift)


@partial(compiled, static_argnums=2)
def _scale(c: Marginal, factor: Numbers, sign: int) -> Marginal:
    c, factor = _aligned("a * c", c, factor)
    # The factor's derivative is a product with the parameters, so one NaN among them would spoil it.
    factor = frozen_where(~jax.lax.stop_gradient(c)._valid(), factor)
    return c._scaled(jnp.where(jnp.isinf(factor), jnp.nan, factor), sign)


def stretched(c: Marginal, factor: Numbers) -> Marginal:
    """`c * factor`, for factors of at least 0. The family is kept, also if they are traced."""
    return _scale(c, factor, 1)


@partial(compiled, static_argnums=2)
def _sample(c: Marginal, key: Array, shape: tuple[int, ...]) -> Array:
    p = jax.random.uniform(key, shape + c.shape, c.dtype)
    p = p + epsilon(p) / 2  # The middle of each cell of the grid, so never 0 or 1.
    return jnp.broadcast_to(c._law().quantile(p, 1 - p), p.shape)


@elementwise
def _tail(c: Marginal, u: Array) -> Array:
    return c._law().tail(u)


@elementwise
def _lower_quantile(c: Marginal, p: Array) -> Array:
    # A level that equals a sum of probabilities, up to rounding, belongs to the lower atom.
    nudged = p if c._has_diffuse else jnp.where(p < 1, p * (1 - 4 * epsilon(p)), p)
    return jnp.where(PROBABILITY.holds(p), c._law().quantile(nudged, 1 - nudged), jnp.nan)

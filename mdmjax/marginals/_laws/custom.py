"""Everything that a user's own family gets for free, from `mean`, `sf`, `quantile` and `stop_loss`."""

import dataclasses
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from ..._numerics.arguments import NUMBER, checked
from ..._numerics.arrays import Numbers, broadcast, joint_shape
from ..._numerics.root import bracketed_newton
from .._special.elementary import epsilon, frozen_where, log_or_minus_infinity, reciprocal, tiny
from .law import Pair
from .placed import Placed
from .standard import Standard

REQUIRED_METHODS = ("mean", "sf", "quantile", "stop_loss")
PUBLIC_METHODS = (*REQUIRED_METHODS, "pdf", "tail")


class Formulas(Protocol):
    """What a user's family writes."""

    def mean(self) -> Array: ...
    def sf(self, t: Numbers) -> Array: ...
    def quantile(self, p: Numbers) -> Array: ...
    def stop_loss(self, t: Numbers) -> Array: ...


def set_up_custom(c: eqx.Module, base: type) -> None:
    """Check that the subclass is complete, and broadcast its fields in place."""
    owner = type(c).__name__
    missing = [name for name in REQUIRED_METHODS if getattr(type(c), name) is getattr(base, name)]
    if missing:
        raise TypeError(f"{owner} must define {', '.join(missing)} to be a family of marginals.")
    names = [field.name for field in dataclasses.fields(c) if not field.metadata.get("static")]
    if not names:
        raise TypeError(f"{owner} needs at least one parameter, such as a scale, to carry its shape.")
    values = {name: checked(name, getattr(c, name), NUMBER, owner=owner) for name in names}
    joint_shape(owner, {name: jnp.shape(value) for name, value in values.items()})
    for name, value in zip(names, broadcast(*values.values()), strict=True):
        object.__setattr__(c, name, value)


def is_plausible(c: Formulas) -> Array:
    """Quartiles in order, and a mean that is finite unless the whole law is at infinity."""
    lower, upper, mean = c.quantile(0.25), c.quantile(0.75), c.mean()
    return (lower <= upper) & (jnp.isfinite(mean) | ((mean == lower) & (mean == upper)))


def custom_law(c: Formulas) -> Placed:
    """Where the law is a point mass, its formulas may divide by 0, so they get other parameters there."""
    point = c.quantile(0.25) == c.quantile(0.75)
    leaves, structure = jax.tree.flatten(c)
    spread = jax.tree.unflatten(structure, [jnp.where(point, i + 2.0, x) for i, x in enumerate(leaves)])
    return Placed(jnp.where(point, c.quantile(0.5), 0.0), (~point).astype(leaves[0].dtype), Custom(spread))


class Custom(Standard):
    family: Formulas

    def support(self) -> Pair:
        held = stop_gradient(self.family)
        ends = []
        for level in (0.0, 1.0):
            # The formula may have a NaN derivative at an end, so that one is taken a little inside.
            end = held.quantile(level)
            inside = self.family.quantile(min(max(level, tiny(end) ** 0.25), 1 - epsilon(end)))
            ends.append(end + jnp.where(jnp.isinf(end), 0.0, inside - stop_gradient(inside)))
        return ends[0], ends[1]

    def inner_point(self) -> Array:
        return stop_gradient(self.family).quantile(0.5)

    def reach(self, z: Array) -> float:
        return tiny(z) ** -0.45

    def mean(self) -> Array:
        return self.family.mean()

    def probabilities(self, z: Array) -> Pair:
        sf = self.family.sf(z)
        return 1 - sf, sf

    def pdf(self, z: Array) -> Array:
        return -jax.jvp(self.family.sf, (z,), (jnp.ones_like(z),))[1]

    def losses(self, z: Array) -> Pair:
        excess = self.family.stop_loss(z)
        return excess + (z - self.mean()), excess

    def inverse(self, p: Array, q: Array) -> Pair:
        # Near 1, p has lost the digits of q, so the quantile is found from the survival function.
        far = q < epsilon(q) ** 0.25
        level = jnp.where(far, 0.5, jnp.where(p < q, p, 1 - q))
        z, slope = jax.jvp(self.family.quantile, (level,), (jnp.ones_like(level),))
        far_z = _upper_quantile(self.family, jnp.broadcast_to(jnp.where(far, q, 0.5), z.shape))
        density = self.pdf(far_z)
        log_density = log_or_minus_infinity(frozen_where(_is_faint(density), density))
        log_slope = jnp.where(far, -log_density, log_or_minus_infinity(slope))
        return jnp.where(far, far_z, z), log_slope


def _is_faint(density: Array) -> Array:
    """Where derivatives in the parameters would overflow, and so are dropped."""
    return density < tiny(density) ** 0.45


@custom_jvp
def _upper_quantile(family: Formulas, q: Array) -> Array:
    """The root of `log(sf / q)` above the median. It takes one step if all q are 1/2."""

    def excess(z: Array) -> Pair:
        sf, slope = jax.jvp(family.sf, (z,), (jnp.ones_like(z),))
        # Across a gap in the support, go on to its far side.
        return jnp.where((sf >= q) & (slope == 0), 1, jnp.log(jnp.fmax(sf, 0) / q)), slope / sf

    low = family.quantile(jnp.full_like(q, 0.5))
    high = jnp.where(q < 0.5, jnp.minimum(family.quantile(1.0), tiny(q) ** -0.9), low)
    start = family.quantile(1 - jnp.maximum(q, epsilon(q)))
    root = bracketed_newton(excess, start, low, high, tolerance=4 * epsilon(q), finish=True)
    return jnp.where(root.solved, root.point, root.low)


@_upper_quantile.defjvp
@standard_modes
def _upper_quantile_jvp(primals: tuple[Formulas, Array], tangents: tuple[Formulas, Array]) -> Pair:
    (family, q), (d_family, dq) = primals, tangents
    z = _upper_quantile(family, q)
    d_sf = jax.jvp(lambda moved: moved.sf(z), (family,), (d_family,))[1]
    density = jnp.maximum(Custom(family).pdf(z), tiny(z))
    faint = _is_faint(density)
    return z, (jnp.where(faint, 0.0, d_sf) - dq) * reciprocal(frozen_where(faint, density))

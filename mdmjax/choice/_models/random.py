"""Random coefficients, as functions of independent standard normal draws.

The draws are mapped to variates of mean 0 and variance 1, and multiplied by a lower-triangular factor, which
is diagonal but for correlated coefficients. With the product `s`, a coefficient is `mean + s`, or for a
log-normal one `median * exp(s)`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.interface import (
    FIRST_SPREAD,
    Block,
    ByType,
    Draws,
    Parameter,
    Setting,
    Sizes,
    Specification,
    Tastes,
    Vector,
    Weigh,
)
from mdmjax.choice._shards import AnyArray

HALF_WIDTHS = {"normal": math.inf, "lognormal": math.inf, "uniform": math.sqrt(3), "triangular": math.sqrt(6)}
"""The laws, and the range of each one's variate on either side of 0."""
MAX_DRAWS = 100_000
CHUNK = 32  # of a member's own draws, which are worked on together
_POPULATION_CHUNK = 128  # saved models depend on it
Values = TypeVar("Values", np.ndarray, Array)


def variate(law: str, normal: Values, erfc: Callable = jax.lax.erfc, xp: ModuleType = jnp) -> Values:
    if HALF_WIDTHS[law] == math.inf:
        return normal
    tails = erfc(abs(normal) / math.sqrt(2))
    return HALF_WIDTHS[law] * xp.sign(normal) * (1 - (tails if law == "uniform" else xp.sqrt(tails)))


def deviation(law: str, centre: Array, spread: Array) -> Array:
    """A coefficient less its mean, or for a log-normal one its median."""
    return centre * jnp.expm1(spread) if law == "lognormal" else spread


def sobol(dimensions: int, count: int) -> Float[np.ndarray, "d count"]:
    """The start of the unscrambled sequence, moved by half a cell so that it is symmetric."""
    from scipy.stats import qmc

    bits = (count - 1).bit_length()
    return qmc.Sobol(dimensions, scramble=False).random_base2(bits)[:count].T + 0.5 ** (bits + 1)


def population_points(specification: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points, chunks x d x r x 1, and their log weights: -inf for those that only fill a chunk."""
    draws = specification.draws
    chunks = math.ceil(draws / _POPULATION_CHUNK)
    count = chunks * math.ceil(draws / chunks)
    points = sobol(len(specification.random), count).reshape(len(specification.random), chunks, -1, 1)
    log_weights = np.where(np.arange(count) < draws, -math.log(draws), -np.inf)
    return points.swapaxes(0, 1), log_weights.reshape(chunks, -1, 1)


def factor_entries(specification: Specification) -> tuple[tuple[int, int], ...]:
    """The row and column of each parameter in the factor."""
    linked = [name in specification.correlated for name, _ in specification.random]
    pairs = ((i, j) for i in range(len(linked)) for j in range(i + 1))
    return tuple((i, j) for i, j in pairs if i == j or (linked[i] and linked[j]))


def factor(entries: tuple[tuple[int, int], ...], own: Vector) -> Float[Array, "d d"]:
    return jnp.zeros((entries[-1][0] + 1,) * 2, own.dtype).at[tuple(np.transpose(entries))].set(own)


def varied_names(specification: Specification) -> list[str]:
    """What each row of the factor varies."""
    return [f"log {name}" if law == "lognormal" else name for name, law in specification.random]


class Random(Tastes):
    """Its own parameters are the entries of the factor."""

    draws: Draws
    marks: Float[AnyArray, "d k"]  # which feature each dimension varies
    laws: tuple[str, ...] = eqx.field(static=True)
    entries: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting) -> Self:
        random, (points, log_weights) = setting.specification.random, population_points(setting.specification)
        return cls(
            Draws(ndtri(points), log_weights),
            np.array([[name == varied for name in setting.names] for varied, _ in random], float),
            tuple(law for _, law in random),
            factor_entries(setting.specification),
        )

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        specification, shown, found = setting.specification, varied_names(setting.specification), []
        for i, j in factor_entries(specification):
            name, law = specification.random[i]
            unit = 1.0 if law == "lognormal" else sizes.units[setting.names.index(name)]
            kind, key = (
                ("chol", f"{shown[i]}, {shown[j]}") if name in specification.correlated else ("sd", shown[i])
            )
            found.append(
                Parameter(specific_name(kind, key), FIRST_SPREAD * unit * (i == j), unit, sign=f"draw {j}")
            )
        return found

    @property
    def types(self) -> int:
        return self.draws.log_weights.shape[1]

    def log_weights(self, own: Vector, block: Block, draws: Draws | None) -> Array:
        assert draws is not None
        return jnp.asarray(draws.log_weights)

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, draws: Draws | None
    ) -> ByType:
        assert draws is not None
        spreads = draws.normals
        if not {"normal", "lognormal"} >= set(self.laws):
            spreads = jnp.stack(list(map(variate, self.laws, spreads)))
        if len(own) == len(self.laws):
            spreads = own[:, None, None] * spreads
        else:
            spreads = jnp.tensordot(factor(self.entries, own), spreads, 1, precision="highest")
        if "lognormal" in self.laws:
            centres = jnp.matmul(self.marks, coefficients, precision="highest")
            spreads = jnp.stack(list(map(deviation, self.laws, centres, spreads)))
        features = jax.vmap(weigh)(jnp.asarray(self.marks))
        varying = jnp.sum(features[:, :, None] * block.per_case(spreads)[:, None], axis=0)
        return weigh(coefficients)[:, None] + varying

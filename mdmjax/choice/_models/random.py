"""Random coefficients, averaged over Sobol points that each member of the panel shifts by its own amount.

A normal coefficient is `mean + sd * z`. A log-normal one is `median * exp(sd * z)`, of either sign.
"""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.interface import (
    Block,
    ByType,
    Link,
    Parameter,
    Setting,
    Sizes,
    Tastes,
    Vector,
    Weigh,
)
from mdmjax.choice._shards import AnyArray

LAWS = ("normal", "lognormal")
MAX_DRAWS = 100_000
_CHUNK = 128  # draws that are worked on together
_FIRST_SPREAD = 0.5  # in units; at 0 the likelihood is flat in it


def member_shifts(seed: int, members: int, dimensions: int) -> np.ndarray:
    """The shifts of the members' points: the raw stream of PCG64, which NumPy promises never to change."""
    bits = np.random.PCG64(seed).random_raw(members * dimensions) >> np.uint64(11)
    return bits.reshape(members, dimensions) / 2**53


class Random(Tastes):
    """Its own parameters are the deviations."""

    points: Float[AnyArray, "chunks d r"]
    log_weight: Float[AnyArray, "chunks r"]  # -inf for the points that only fill the last chunk
    marks: Float[AnyArray, "d k"]  # which feature each dimension varies
    lognormal: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting) -> Self:
        from scipy.stats import qmc

        random, draws = setting.specification.random, setting.specification.draws
        chunks = math.ceil(draws / _CHUNK)
        size = math.ceil(draws / chunks)
        bits = math.ceil(math.log2(chunks * size))
        # Half a cell from the corner, so that without a shift the points are symmetric.
        points = qmc.Sobol(len(random), scramble=False).random_base2(bits)[: chunks * size] + 0.5 ** (
            bits + 1
        )
        log_weight = np.where(np.arange(chunks * size) < draws, -math.log(draws), -np.inf)
        return cls(
            points.reshape(chunks, size, -1).transpose(0, 2, 1),
            log_weight.reshape(chunks, size),
            np.array([[name == varied for name in setting.names] for varied, _ in random], float),
            tuple(law == "lognormal" for _, law in random),
        )

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        found = []
        for name, law in setting.specification.random:
            unit = 1.0 if law == "lognormal" else sizes.width / sizes.of(np.equal(setting.names, name))
            shown = specific_name("sd", f"log {name}" if law == "lognormal" else name)
            found.append(Parameter(shown, _FIRST_SPREAD * unit, unit, Link.EVEN))
        return found

    @property
    def chunks(self) -> int:
        return len(self.points)

    @property
    def is_linear(self) -> bool:
        return not any(self.lognormal)

    @property
    def types(self) -> int:
        return self.points.shape[-1]

    def log_weights(self, own: Vector, block: Block, chunk: Array | int) -> Array:
        return jnp.asarray(self.log_weight)[chunk][:, None]

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, chunk: Array | int
    ) -> ByType:
        levels = jnp.mod(jnp.asarray(self.points)[chunk][:, :, None] + block.shifts[:, None], 1)
        normals = block.per_case(ndtri(jnp.maximum(levels, jnp.finfo(levels.dtype).eps)))
        utilities = weigh(coefficients)[:, None]
        for mark, lognormal, deviation, normal in zip(self.marks, self.lognormal, own, normals, strict=True):
            if lognormal:
                utilities += weigh(mark * coefficients)[:, None] * jnp.expm1(deviation * normal)
            else:
                utilities += weigh(mark * deviation)[:, None] * normal
        return utilities

"""One choice among all the alternatives, whose noise may have scales of its own.

`learn_scales` gives each alternative a factor. `scale_by` gives alternative j of a case the factor

    sqrt(1 + sum_k spread_k^2 (x_jk - mean_k)^2),

where the mean is over the case's available alternatives. It is the marginal spread that random coefficients
would cause, and it needs no draws.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdmjax._numerics.reductions import summed
from mdmjax._solvers.threshold.shares import log_shares
from mdmjax.choice._labels import Label, forms_of, specific_name
from mdmjax.choice._models.interface import (
    FIRST_SPREAD,
    Block,
    ByType,
    Parameter,
    Setting,
    Sizes,
    Substitution,
    Vector,
)
from mdmjax.choice._shards import AnyArray
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import astype, reshaped, stretched, view


def scale_names(alternatives: tuple[Label, ...]) -> tuple[str, ...]:
    return tuple(specific_name("scale", label) for label in alternatives)


def _marks(setting: Setting) -> np.ndarray:
    rows = [forms_of(name, setting.names, setting.alternatives) for name in setting.specification.scale_by]
    return np.array(rows, float).reshape(len(rows), len(setting.names))


class Scales(Substitution):
    """Its own parameters are the alternatives' factors, if they are learned, and then the spreads."""

    noise: Marginal
    positions: (
        Int[AnyArray, " j"] | None
    )  # of the data's alternatives among the model's, if their noises differ
    marks: Float[AnyArray, "s k"]  # the features behind each spread
    learned: int = eqx.field(static=True)
    edges: bool = eqx.field(static=True)  # the noise has an atom or a floor

    @classmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        noise, labels, positions = setting.noise, list(map(str, setting.alternatives)), None
        if setting.specification.learn_scales or noise.shape not in [(), (1,)]:
            for label in alternatives:
                if str(label) not in labels:
                    raise ValueError(
                        f"Alternative {str(label)!r} is new, and the model has no noise for it. Instead, "
                        "pass its utility and noise, with the others', to choice.probabilities."
                    )
            positions = np.array([labels.index(str(label)) for label in alternatives])
        edges = view(noise).has_atoms or bool(np.isfinite(view(noise).quantile(0.0, 1.0)).any())
        return cls(noise, positions, _marks(setting), len(labels) * setting.specification.learn_scales, edges)

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        names = scale_names(setting.alternatives) if setting.specification.learn_scales else ()
        found = [Parameter(name, 1.0, positive=True, null=1.0) for name in names]
        for name, mark in zip(setting.specification.scale_by, _marks(setting), strict=True):
            shown, unit = specific_name("spread", name), (float(mark @ sizes.gram @ mark) or 1.0) ** -0.5
            found.append(Parameter(shown, FIRST_SPREAD * unit, unit, sign=shown))
        return found

    def _noise(self, own: Vector, block: Block) -> Marginal:
        noise = reshaped(astype(self.noise, own.dtype), (-1, 1, 1))
        if self.learned:
            noise = stretched(noise, own[: self.learned, None, None])
        if self.positions is not None:
            noise = noise[self.positions]
        if not len(self.marks):
            return noise
        offered, variance = block.available.astype(own.dtype), 1.0
        for mark, spread in zip(jnp.asarray(self.marks), own[self.learned :], strict=True):
            values = block.weigh(mark) * offered
            variance += spread**2 * (values - summed(values) / summed(offered)) ** 2
        return stretched(noise, jnp.sqrt(variance)[:, None])

    def log_probabilities(self, own: Vector, utilities: ByType, block: Block) -> ByType:
        return log_shares(utilities, self._noise(own, block), block.available[:, None], edges=self.edges)

    def expected_noise(self, own: Vector, probabilities: ByType, block: Block) -> Array:
        return summed(view(self._noise(own, block)).tail(probabilities))

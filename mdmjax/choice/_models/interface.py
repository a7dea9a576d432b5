"""What a kind of model supplies. A model is one kind of `Tastes` and one kind of `Substitution`.

Tastes say which types of people there are, and what each type's utilities are. A substitution turns one
type's utilities into probabilities. Arrays are alternatives by types by cases, since XLA vectorizes the last.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mdmjax.choice._data.design import Term
from mdmjax.choice._labels import Label
from mdmjax.choice._shards import AnyArray
from mdmjax.marginals import Marginal

Vector = Float[Array, " _"]
ByType = Float[Array, "j r n"]
Weigh = Callable[[Vector], Float[Array, "j n"]]
"""The linear map from one coefficient for each feature to the utilities of a block."""
FIRST_SPREAD = 0.5  # in units: where a deviation or a spread starts, since at 0 its gradient is 0


class Specification(NamedTuple):
    """The options of `fit` that shape the model."""

    learn_scales: bool = False
    free_scale: bool = False
    scale_by: tuple[str, ...] = ()
    nests: tuple[tuple[str, tuple[Label, ...]], ...] = ()
    classes: int = 1
    membership: tuple[Term, ...] = ()
    random: tuple[tuple[str, str], ...] = ()
    draws: int = 0  # from the population's law, for predictions
    seed: int = 0
    by_panel: bool = False  # one type for all the cases of a member of the panel
    correlated: tuple[str, ...] = ()
    wtp_space: str | None = None  # the price, in whose units the other coefficients are
    posterior_draws: int = 0  # for each member's likelihood; with 0 it uses the population's


class Setting(NamedTuple):
    """A specification, with what it refers to."""

    specification: Specification
    names: tuple[str, ...]  # of the features
    alternatives: tuple[Label, ...]
    noise: Marginal


class Block(NamedTuple):
    """A fixed number of cases, so that one program serves data of any size. Padding has weight 0.

    A *member* is a person with all of their cases, or else a single case.
    """

    values: Float[Array, "c j n"]
    column: Int[Array, " k"]  # feature k is `values[column[k]]` where it `applies`
    applies: Float[Array, "k j"]
    available: Bool[Array, "j n"]
    counts: Float[Array, "j n"]
    members: Int[Array, " n"] | None
    weights: Float[Array, " m"]
    traits: Float[Array, "q m"]

    def weigh(self, coefficients: Vector) -> Float[Array, "j n"]:
        table = jax.ops.segment_sum(coefficients[:, None] * self.applies, self.column, len(self.values))
        return jnp.einsum("cj,cjn->jn", table, self.values, precision="highest")

    def _belongs(self) -> Float[Array, "m n"]:
        assert self.members is not None
        return (jnp.arange(len(self.weights))[:, None] == self.members).astype(self.values.dtype)

    def per_case(self, values: Float[Array, "*other m"]) -> Float[Array, "*other n"]:
        return values if self.members is None else jnp.matmul(values, self._belongs(), precision="highest")

    def per_member(self, values: Float[Array, "*other n"]) -> Float[Array, "*other m"]:
        return values if self.members is None else jnp.matmul(values, self._belongs().T, precision="highest")


class Draws(NamedTuple):
    """One chunk of standard normal points and their weights, for each member or for all."""

    normals: Float[AnyArray, "d r #m"]
    log_weights: Float[AnyArray, "r #m"]


class Parameter(NamedTuple):
    name: str
    start: float = 0.0
    unit: float = 1.0  # a step that moves the probabilities about as much as the noise's width does
    positive: bool = False  # so the search moves its logarithm
    upper: float = math.inf
    null: float = 0.0  # the value against which its z is taken
    sign: str = ""  # negating all that share this changes nothing; the first of them is reported as positive


class Sizes(NamedTuple):
    """How large the data's numbers are, so that no fit depends on their units."""

    gram: np.ndarray  # the mean products of the features' differences within cases
    traits: np.ndarray  # root mean squares
    units: np.ndarray  # of the coefficients


class Tastes(eqx.Module):
    """The types of people. In this base class there is one: everyone has the same coefficients."""

    draws: Draws | None  # from the population's law, with a leading axis of chunks, which bound the memory

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls(None)

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        """Its own parameters, beyond the coefficients."""
        return []

    @property
    def types(self) -> int:
        """How many there are in a chunk."""
        return 1

    def log_weights(self, own: Vector, block: Block, draws: Draws | None) -> Float[Array, "r #m"]:
        return jnp.zeros((1, 1), own.dtype)

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, draws: Draws | None
    ) -> ByType:
        return weigh(coefficients)[:, None]


class Substitution(eqx.Module):
    """How one type chooses, given its utilities."""

    @classmethod
    @abstractmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        """For data with these alternatives, which may differ from the model's."""

    @classmethod
    @abstractmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]: ...

    @abstractmethod
    def log_probabilities(self, own: Vector, utilities: ByType, block: Block) -> ByType: ...

    @abstractmethod
    def expected_noise(self, own: Vector, probabilities: ByType, block: Block) -> Float[Array, "r n"]:
        """The mean noise of the chosen alternative. With its mean utility, that is the expected best."""

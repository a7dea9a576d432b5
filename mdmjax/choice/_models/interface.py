"""What a kind of model supplies. A model is one kind of `Tastes` and one kind of `Substitution`.

Tastes say which types of people there are, and what each type's utilities are. A substitution turns one
type's utilities into probabilities. Arrays are alternatives by types by cases, since XLA vectorizes the last.
"""

import enum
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
from mdmjax.marginals import Marginal

Vector = Float[Array, " _"]
ByType = Float[Array, "j r n"]
Weigh = Callable[[Vector], Float[Array, "j n"]]
"""The linear map from one coefficient for each feature to the utilities of a block."""


class Specification(NamedTuple):
    """The options of `fit` that shape the model."""

    learn_scales: bool = False
    free_scale: bool = False
    scale_by: tuple[str, ...] = ()
    nests: tuple[tuple[str, tuple[Label, ...]], ...] = ()
    classes: int = 1
    membership: tuple[Term, ...] = ()
    random: tuple[tuple[str, str], ...] = ()
    draws: int = 0
    seed: int = 0
    by_panel: bool = False  # one type for all the cases of a member of the panel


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
    shifts: Float[Array, "d m"]  # of each member's quasi-random points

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


class Link(enum.Enum):
    """The range of a parameter. The search runs on the whole line, and maps it to that range."""

    ANY = enum.auto()
    EVEN = enum.auto()  # its sign means nothing, so it is reported as positive
    POSITIVE = enum.auto()
    FRACTION = enum.auto()


class Parameter(NamedTuple):
    name: str
    start: float = 0.0
    unit: float = 1.0  # a step that moves the probabilities about as much as the noise's width does
    link: Link = Link.ANY
    null: float = 0.0  # the value against which its z is taken


class Sizes(NamedTuple):
    """How large the data's numbers are, so that no fit depends on their units."""

    gram: np.ndarray  # the mean products of the features' differences within cases
    traits: np.ndarray  # root mean squares
    width: float  # of the noise, in the coefficients' units

    def of(self, features: np.ndarray) -> float:
        """The root mean square of the sum of the marked features."""
        return float(np.sqrt(features @ self.gram @ features)) or 1.0


class Tastes(eqx.Module):
    """The types of people. They come in `chunks` of equal size, which bound the memory."""

    @classmethod
    @abstractmethod
    def of(cls, setting: Setting) -> Self: ...

    @classmethod
    def coefficient_names(cls, setting: Setting) -> tuple[str, ...]:
        return setting.names

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        """Its own parameters, beyond the coefficients."""
        return []

    @property
    def chunks(self) -> int:
        return 1

    @property
    def is_linear(self) -> bool:
        """Whether the utilities are linear in the parameters."""
        return True

    @property
    @abstractmethod
    def types(self) -> int:
        """How many there are in a chunk."""

    @abstractmethod
    def log_weights(self, own: Vector, block: Block, chunk: Array | int) -> Float[Array, "r #m"]: ...

    @abstractmethod
    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, chunk: Array | int
    ) -> ByType: ...


class Substitution(eqx.Module):
    """How one type chooses, given its utilities."""

    @classmethod
    @abstractmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        """For data with these alternatives, which may differ from the model's."""

    @classmethod
    @abstractmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]: ...

    def logit_scale(self) -> Array | None:
        """The temperature, if the probabilities are a softmax of the utilities and nothing more."""
        return None

    @abstractmethod
    def log_probabilities(self, own: Vector, utilities: ByType, block: Block) -> ByType: ...

    @abstractmethod
    def expected_noise(self, own: Vector, probabilities: ByType, block: Block) -> Float[Array, "r n"]:
        """The mean noise of the chosen alternative. With its mean utility, that is the expected best."""

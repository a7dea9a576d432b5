"""Conic forms of the tail integral and of the stop-loss function, family by family."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import Mixed, view
from mdmjax.marginals._families.exponential import StandardExponential
from mdmjax.marginals._families.interval import StandardUniform
from mdmjax.marginals._families.symmetric import StandardScarf
from mdmjax.marginals._laws.placed import Placed
from mdmjax.marginals._laws.standard import Signed

Model = tuple[Any, list[Any]]
"""A CVXPY expression, and the constraints on its own variables."""


class Form(abc.ABC):
    """A family with two parameters: `where`, in units of cost, and `size`, which is not negative."""

    @abc.abstractmethod
    def in_units(self, where: Array, size: Array, unit: Any) -> tuple[Array, Array]:
        """The parameters of the law divided by `unit`."""

    @abc.abstractmethod
    def tail(self, cp: ModuleType, where: Any, size: Any, weights: Any, u: Any) -> Model:
        """An expression whose maximum is `weights @ tail(u)`."""

    @abc.abstractmethod
    def stop_loss(self, cp: ModuleType, where: Any, size: Any, weights: Any, t: Any) -> Model:
        """An expression whose minimum is `weights @ stop_loss(t)`."""


@dataclass(frozen=True)
class Atoms(Form):
    """Values `where` with probabilities `size`."""

    def in_units(self, where: Array, size: Array, unit: Any) -> tuple[Array, Array]:
        return where / jnp.expand_dims(unit, -1), size

    def tail(self, cp: ModuleType, where: Any, size: Any, weights: Any, u: Any) -> Model:
        taken = cp.Variable(where.shape)
        constraints = [taken >= 0, taken <= size, cp.sum(taken, axis=1) == u]
        return weights @ cp.sum(cp.multiply(where, taken), axis=1), constraints

    def stop_loss(self, cp: ModuleType, where: Any, size: Any, weights: Any, t: Any) -> Model:
        excess = cp.Variable(where.shape)
        return weights @ cp.sum(cp.multiply(size, excess), axis=1), [
            excess >= 0,
            excess >= where - t[:, None],
        ]


@dataclass(frozen=True)
class Continuous(Form):
    """`where + size * Z`. For Z, the tail is `standard_tail(u)`, and the stop-loss at `z` is the least
    `loss(a) + b` with `b >= 0` and `point(a) - b <= z`. That form stays valid when `size` is 0.
    """

    standard_tail: Callable[[ModuleType, Any], Any]
    point: Callable[[Any], Any]
    loss: Callable[[ModuleType, Any], Any]

    def in_units(self, where: Array, size: Array, unit: Any) -> tuple[Array, Array]:
        return where / unit, size / unit

    def tail(self, cp: ModuleType, where: Any, size: Any, weights: Any, u: Any) -> Model:
        return cp.multiply(weights, where) @ u + cp.multiply(weights, size) @ self.standard_tail(cp, u), []

    def stop_loss(self, cp: ModuleType, where: Any, size: Any, weights: Any, t: Any) -> Model:
        a, b = cp.Variable(t.shape), cp.Variable(t.shape)
        constraints = [b >= 0, where + cp.multiply(size, self.point(a)) - b <= t]
        return cp.multiply(weights, size) @ self.loss(cp, a) + weights @ b, constraints


_UNIFORM = Continuous(lambda cp, u: u - cp.square(u) / 2, lambda a: 1 - a, lambda cp, a: cp.square(a) / 2)
_EXPONENTIAL = Continuous(lambda cp, u: u + cp.entr(u), lambda a: a, lambda cp, a: cp.exp(-a))
_NEGATED_EXPONENTIAL = Continuous(
    lambda cp, u: cp.entr(1 - u) - u, lambda a: -a, lambda cp, a: cp.exp(-a) + a - 1
)
_SCARF = Continuous(
    lambda cp, u: cp.sqrt(0.25 - cp.square(u - 0.5)),
    lambda a: -a,
    lambda cp, a: (a + cp.norm(cp.vstack([a, 1 + 0 * a]), axis=0)) / 2,
)


class Piece(NamedTuple):
    """One family's share of an array of marginals: the entries where `chosen` is true."""

    form: Form
    chosen: Array
    where: Array
    size: Array


def pieces_of(c: Marginal) -> list[Piece]:
    """Split `c` by family. Each entry is chosen in exactly one piece."""
    if isinstance(c, Mixed):
        return [
            piece._replace(chosen=piece.chosen & (jnp.round(c.kind) == kind))
            for kind, part in enumerate(c.parts)
            for piece in pieces_of(part)
        ]
    everywhere = jnp.ones(c.shape, bool)
    if not view(c).has_diffuse:
        return [Piece(Atoms(), everywhere, *view(c).atoms())]
    law = view(c).law
    if isinstance(law, Placed):
        standard, negated = law.standard, ~everywhere
        while isinstance(standard, Signed):
            negated ^= everywhere if standard.sign is None else standard.sign < 0
            standard = standard.base
        if isinstance(standard, StandardUniform):
            return [Piece(_UNIFORM, everywhere, law.loc - negated * law.scale, law.scale)]
        if isinstance(standard, StandardScarf):
            return [Piece(_SCARF, everywhere, law.loc, law.scale)]
        if isinstance(standard, StandardExponential):
            return [
                Piece(_EXPONENTIAL, ~negated, law.loc, law.scale),
                Piece(_NEGATED_EXPONENTIAL, negated, law.loc, law.scale),
            ]
    family = "positive_part() of a continuous law" if not isinstance(law, Placed) else _family_name(c)
    raise ValueError(
        f"c holds {family}, which has no conic form. Use Discrete, Empirical, Bernoulli, Uniform, "
        "Exponential or Scarf marginals, or call mdmjax.solve, which takes every family."
    )


def _family_name(c: Marginal) -> str:
    return _family_name(c.base) if hasattr(c, "base") else type(c).__name__

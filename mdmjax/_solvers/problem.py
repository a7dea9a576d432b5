"""What a search on an encoding is given, and what it proposes. The batch is on the last axis throughout."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._numerics.reductions import largest, total
from ..marginals import Marginal
from ..polytopes.encoding.program import Duals, Priced, Program, Row, Variables

Counts = Int[Array, " batch"]
Flags = Bool[Array, " batch"]

REACH = 64  # in units: a cost further than this from its threshold decides its variable
MASS_ROUNDING = 0.75  # this power of the float's precision is a negligible mass
FEASIBILITY = 0.625  # and a point may miss its constraints by this one
_STRAY_LAWS = 4


def precision(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


class Scales(NamedTuple):
    """The sizes that matter in a problem, which a few huge costs do not sway."""

    unit: Row  # of a typical cost
    grain: Row  # of a typical law's range, which no shift changes
    spreads: Array  # of each continuous law, times its weight; 0 for atoms

    @property
    def caps(self) -> Array:
        return REACH * jnp.maximum(self.unit, self.spreads)

    @property
    def stray_price(self) -> Row:
        """What a little mass can earn in the tails of the widest laws, where the constraints allow none."""
        return jnp.minimum(_STRAY_LAWS * largest(self.spreads), total(self.spreads))

    def doubt(self, masses: Array) -> tuple[Row, Row]:
        """How much of the objective is in doubt at these masses, and over how much undecided mass."""
        undecided = jnp.clip(jnp.minimum(masses, 1 - masses), 0, 1)
        return self.grain + total((self.grain + self.spreads) * undecided), 1 + total(undecided)


def mass_tolerance(tolerance: Array) -> Array:
    """The error of a mass that goes with a relative gap of `tolerance`."""
    return jnp.sqrt(tolerance) / 5


def sway(densities: Priced, gains: Variables, distances: Variables) -> Row:
    """How far a mass may yet move: a variable off the bound that its gain points to must, or the duals."""
    return largest(jnp.minimum(distances, gains * largest(densities)))


class Objective(NamedTuple):
    """`sum(weights * law.tail(x[priced])) + reward @ x + eps * H(x)`, with some variables pinned."""

    law: Marginal  # of shape (priced, batch)
    weights: Priced
    reward: Variables
    eps: Row | None
    free: Bool[Array, "variables batch"]
    pinned: Variables  # the value, 0 or 1, of each variable that is not free
    scales: Scales


class Start(NamedTuple):
    variables: Variables  # feasible
    duals: Duals
    warm: Flags  # whether these come from a problem like this one


class Proposal(NamedTuple):
    """A solver's guess at the optimum. Nothing in it is trusted."""

    variables: Variables
    duals: Duals
    prices: Priced  # weights times thresholds; they count only where a mass has entropy
    # For derivatives: the curvature that holds a variable at its bound, and a mass between two atoms.
    stiffness: Variables
    kinks: Priced | None  # None without atoms
    steps: Counts


Search = Callable[[Program, Objective, Start, Row, Counts], Proposal]
"""The last two arguments are the tolerance and the most steps."""


def aim_for(tolerance: Array) -> Array:
    """The masses can be as far off as the root of the gap, so searches go on past the tolerance."""
    return jnp.maximum(tolerance**1.5, 32 * precision(tolerance))

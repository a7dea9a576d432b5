"""What a search on a `Program` is given, and what it finds. The batch is the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...marginals import Marginal
from ...polytopes.encoding.program import Duals, Priced, Program, Row, Variables
from ..interface import Counts, Flags
from ..scales import Scales
from ..tolerances import Tolerances

REACH = 1000  # in units: a cost further than this from its threshold is capped


class Face(NamedTuple):
    """The points that the masks allow."""

    free: Bool[Array, "variables batch"]
    point: Variables  # one of them, as far as is known; what is not free is at its bound


class Objective(NamedTuple):
    """`sum(weights * law.tail(x[priced])) + reward @ x + eps * H(x)`, on a face."""

    law: Marginal  # of shape (priced, batch)
    weights: Priced
    reward: Variables
    eps: Row | None
    face: Face
    scales: Scales  # with the spreads of the priced variables
    unit: Row  # the size of the costs that are to be told apart

    @property
    def caps(self) -> Priced:
        return REACH * jnp.maximum(self.unit, self.weights * self.scales.spreads)


class Start(NamedTuple):
    variables: Variables
    duals: Duals
    warm: Flags  # whether these come from a problem like this one


class PrimalDual(NamedTuple):
    variables: Variables
    duals: Duals
    bounds: Variables  # see `Curvatures`
    pieces: Priced | None
    steps: Counts


QuickSearch = Callable[[Program, Objective, Start, Tolerances, Counts], tuple[PrimalDual, Flags]]
"""A method that may fail, and says where it succeeded. The last argument is the most steps."""

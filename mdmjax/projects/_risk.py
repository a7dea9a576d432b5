"""The worst tail of the makespan."""

from jaxtyping import Array, ArrayLike, Float

from .. import risk
from .._numerics.arguments import FINITE, checked
from ..marginals import Marginal
from ._network import Network


def _network(net: Network) -> Network:
    if not isinstance(net, Network):
        raise ValueError(f"net must be a projects.Network, but it is {type(net).__name__}.")
    return net


def tardiness(
    durations: Marginal | ArrayLike, net: Network, deadline: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest `E max(makespan - deadline, 0)` over all joint laws. Deadlines broadcast with the batch."""
    return risk.excess(durations, _network(net), checked("deadline", deadline, FINITE), eps=eps)


def cvar(
    durations: Marginal | ArrayLike, net: Network, level: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest mean of the worst `1 - level` of makespans over all joint laws.

    Under any dependence this date is met with probability at least `level`: 0.8 gives a safe P80.
    """
    return risk.cvar(durations, _network(net), level, eps=eps)

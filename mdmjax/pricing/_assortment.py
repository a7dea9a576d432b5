"""The products to offer. The search runs on the host, and evaluates many offers in one batch."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arguments import whole_number
from mdmjax._numerics.arrays import Numbers
from mdmjax.choice import Demand
from mdmjax.marginals import Marginal
from mdmjax.pricing._markets import Market, Segments, market_of

MAX_EXACT_PRODUCTS = 20
_BATCH_VALUES = 2**15
_SWAPS = 12  # the best additions, and the best removals, that a local search tries in pairs
_TIE = 8  # units in the last place, within which a larger offer is no better


class Assortment(NamedTuple):
    """What `best_assortment` returns."""

    offered: np.ndarray
    """Whether to offer each product."""
    revenue: float
    """The expected revenue of that offer."""
    exact: bool
    """No other offer earns more. With over 20 products it is False: the offer is not proven best."""


@standard_modes
def best_assortment(
    utilities: Numbers | Demand,
    revenues: Numbers,
    noise: Marginal | None = None,
    *,
    size: int | None = None,
    weights: Numbers = None,
) -> Assortment:
    """The products to offer for the highest expected revenue. It cannot be traced.

    Product j is worth `utilities[j]` plus noise, and buying nothing 0 plus noise. Up to 20 products the
    answer is exact, by branch and bound. Beyond that it comes from a local search.

    Args:
        utilities: J, or segments x J. Or `model.demand(data)`, which needs only `revenues`.
        revenues: of one sale of each product. With a model's demand, `{label: revenue}` names the products
            that are yours, and the others stay on offer. The result is in that order.
        noise: one law, or one for each product and then for buying nothing.
        size: the most products to offer.
        weights: the segments' sizes; by default equal, and summing to 1.
    """
    if any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((utilities, revenues, noise, weights))
    ):
        raise ValueError("best_assortment searches on the host, so call it outside jit, grad and vmap.")
    sensitivity = None if isinstance(utilities, Demand) else 1.0
    market, values = market_of(utilities, sensitivity, noise, weights, "revenues", revenues)
    search = _Search(
        market, np.asarray(values, float), market.count if size is None else whole_number("size", size, 0)
    )
    search.improve()
    if exact := market.count <= MAX_EXACT_PRODUCTS:
        search.branch_and_bound()
    return Assortment(search.offered, float(search.revenue), exact)


@jax.jit
@standard_modes
def _shares_of(market: Market, offers: Array) -> Array:
    return (
        jax.vmap(market.of_offer)(offers)
        if isinstance(market, Segments)
        else jax.lax.map(market.of_offer, offers)
    )


class _Search:
    """Remembers the best offer, within the size, of all that it has evaluated."""

    def __init__(self, market: Market, revenues: np.ndarray, size: int) -> None:
        self.market, self.revenues, self.size = market, revenues, size
        self.offered, self.revenue = np.zeros(market.count, bool), 0.0
        self.batch = max(_BATCH_VALUES // market.utilities.size, 1) if isinstance(market, Segments) else 4
        self.margin = 1 + _TIE * np.finfo(market.dtype).eps
        # Among substitutes, a product that earns nothing can only take sales from the others.
        order = np.argsort(-revenues, kind="stable")
        self.order = order[revenues[order] > 0] if market.substitutes else order
        self.singles = np.eye(market.count, dtype=bool)

    def shares(self, offers: np.ndarray) -> np.ndarray:
        if not len(offers):
            return np.zeros(offers.shape)
        full = np.pad(offers, ((0, -len(offers) % self.batch), (0, 0)))
        parts = [_shares_of(self.market, part) for part in np.split(full, len(full) // self.batch)]
        shares = np.concatenate(parts).astype(float)[: len(offers)]
        earned = np.where(offers.sum(axis=1) <= self.size, shares @ self.revenues, -np.inf)
        if earned.max() > self.revenue * self.margin:
            self.offered, self.revenue = offers[earned.argmax()], earned.max()
        return shares

    def improve(self) -> None:
        """Search locally from the best of the highest revenues, and under a size limit from nothing too."""
        if self.size < len(self.order):
            self._local_search()
        best, self.offered, self.revenue = (self.offered, self.revenue), self.offered & False, 0.0
        self.shares(np.logical_or.accumulate(self.singles[self.order[: self.size]]))
        self._local_search()
        if best[1] > self.revenue:
            self.offered, self.revenue = best

    def _local_search(self) -> None:
        while True:
            offered, before = self.offered, self.revenue
            earned = self.shares(offered ^ self.singles[self.order]) @ self.revenues
            if self.revenue == before:
                ranked = self.order[np.argsort(-earned)]
                drops, adds = (
                    self.singles[ranked[offered[ranked] == side][:_SWAPS]] for side in (True, False)
                )
                self.shares((offered ^ drops[:, None] ^ adds).reshape(-1, len(offered)))
            if self.revenue == before:
                return

    def branch_and_bound(self) -> None:
        """Decide the products in order of revenue, keeping every partial offer that could still be the best.

        What is added later earns no more a sale than the next product, and only takes share from those that
        are in. Nor can all the shares exceed their sum with every undecided product offered: the `caps`.
        """
        offers, shares = np.zeros((1, len(self.revenues)), bool), np.zeros((1, len(self.revenues)))
        undecided = np.isin(np.arange(len(self.revenues)), self.order)
        caps = self.shares(undecided[None]).sum(axis=1)
        alone = self.shares(self.singles) @ self.revenues
        for product in self.order:
            room = self.size - offers.sum(axis=1)
            kept = room > 0
            if self.market.substitutes:
                rate = self.revenues[product]
                most = np.r_[0, np.cumsum(np.sort(alone[undecided])[::-1])][np.clip(room, 0, undecided.sum())]
                bounds = np.minimum(
                    shares @ (self.revenues - rate) + rate * caps, shares @ self.revenues + most
                )
                kept &= bounds * self.margin > self.revenue
            offers, shares, caps = offers[kept], shares[kept], caps[kept]
            undecided = undecided & ~self.singles[product]
            larger = offers | self.singles[product]
            without = self.shares(offers | undecided).sum(axis=1) if self.market.substitutes else caps
            offers, shares, caps = (
                np.vstack([larger, offers]),
                np.vstack([self.shares(larger), shares]),
                np.r_[caps, without],
            )

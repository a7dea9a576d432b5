"""The demand for a seller's products: from utilities by segment, or from a fitted model and its data."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax._numerics.arguments import FINITE, NON_NEGATIVE, POSITIVE, Domain, checked
from mdmjax._numerics.arrays import Numbers, as_float, concrete
from mdmjax._solvers.threshold.shares import log_shares
from mdmjax.choice import Demand
from mdmjax.choice._labels import as_label
from mdmjax.choice._layer import checked_noise
from mdmjax.marginals import MASK, Marginal
from mdmjax.marginals._contract import astype, map_parameters, reshaped, view

Products = Float[Array, " j"]
_UTILITY = Domain(lambda utility: utility < np.inf, "a number, or -inf for a product that nobody takes")


class Market(eqx.Module):
    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    @abstractmethod
    def is_unimodal(self) -> bool:
        """Whether the profit has no local maximum but the highest."""

    @property
    @abstractmethod
    def substitutes(self) -> bool:
        """Whether offering one more product never raises another's share."""

    @abstractmethod
    def at_prices(self, prices: Products) -> Products: ...

    @abstractmethod
    def of_offer(self, offered: Bool[Array, " j"]) -> Products: ...

    @abstractmethod
    def typical_margin(self) -> Array:
        """A margin within a few orders of magnitude of the best."""

    def per_product(self, name: str, values: Numbers, domain: Domain, default: float = np.nan) -> Products:
        values = as_float(checked(name, default if values is None else values, domain)).astype(self.dtype)
        if values.shape not in [(), (self.count,)]:
            raise ValueError(f"{name} has shape {values.shape}, but there are {self.count} products.")
        return jnp.broadcast_to(values, (self.count,))


class Segments(Market):
    """Products are on the first axis and segments on the second. Buying nothing is the noise's last row."""

    utilities: Float[Array, "j s"]
    sensitivity: Float[Array, "#j #s"]
    weights: Float[Array, " s"]
    noise: Marginal

    @classmethod
    def of(cls, utilities: Numbers, sensitivity: Numbers, noise: object, weights: Numbers) -> Self:
        noise, given = checked_noise(noise), as_float(checked("utilities", utilities, _UTILITY))
        if given.ndim not in (1, 2) or 0 in given.shape:
            raise ValueError(f"utilities has shape {given.shape}; expected products, or segments x products.")
        table = jnp.atleast_2d(given).T
        count, segments = table.shape
        slopes = as_float(checked("sensitivity", sensitivity, POSITIVE)).astype(table.dtype)
        by_segment = given.ndim == 2 and slopes.shape == (segments,)
        slopes = slopes[None] if by_segment else jnp.atleast_2d(slopes).T
        if slopes.ndim != 2 or slopes.shape[0] not in (1, count) or slopes.shape[1] not in (1, segments):
            raise ValueError(
                f"sensitivity has shape {np.shape(sensitivity)}; with utilities of shape {given.shape} it "
                "must be one number, one for each segment, or broadcast against them."
            )
        shares = (
            np.full(segments, 1 / segments) if weights is None else checked("weights", weights, NON_NEGATIVE)
        )
        if np.size(shares) != segments or np.ndim(shares) > 1:
            raise ValueError(f"weights has shape {np.shape(shares)}, but there are {segments} segments.")
        if (known := concrete(shares)) is not None and not known.sum() > 0:
            raise ValueError("weights are all 0, so there is no demand.")
        shape = (1, 1, *noise.shape)[-2:]
        if noise.ndim > 2 or shape[0] not in (1, segments) or shape[1] not in (1, count + 1):
            raise ValueError(
                f"noise has shape {noise.shape}; it must be one law, or broadcast against "
                f"({segments}, {count + 1}): segments, by the products and then buying nothing."
            )
        noise = map_parameters(
            reshaped(astype(noise, table.dtype), shape), lambda leaf, _: leaf.swapaxes(0, 1)
        )
        return cls(table, slopes, jnp.asarray(shares, table.dtype).reshape(-1), noise)

    @property
    def count(self) -> int:
        return len(self.utilities)

    @property
    def dtype(self) -> np.dtype:
        return self.utilities.dtype

    @property
    def is_unimodal(self) -> bool:
        return len(self.weights) == 1

    @property
    def substitutes(self) -> bool:
        return True

    def _shares(self, values: Array, offered: Array | bool) -> Products:
        offered = jnp.pad((self.utilities > MASK) & offered, ((0, 1), (0, 0)), constant_values=True)
        values = jnp.where(offered, jnp.pad(values, ((0, 1), (0, 0))), 0)
        return jnp.matmul(
            jnp.exp(log_shares(values, self.noise, offered))[:-1], self.weights, precision="highest"
        )

    def at_prices(self, prices: Products) -> Products:
        return self._shares(self.utilities - self.sensitivity * prices[:, None], True)

    def of_offer(self, offered: Array) -> Products:
        return self._shares(self.utilities, offered[:, None])

    def typical_margin(self) -> Array:
        levels = jnp.array([0.25, 0.75], self.dtype)[:, None, None]
        low, high = view(self.noise).quantile(levels, 1 - levels)
        return jnp.mean(high - low) / jnp.mean(self.sensitivity)


class Fitted(Market):
    """Some of a demand's alternatives. The others stay as the data have them."""

    demand: Demand
    own: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, demand: Demand, name: str, values: Numbers) -> Self:
        """The products are those that `values` names, or else every alternative but the outside option."""
        labels = [label for label in demand.alternatives if label != demand.outside]
        if hasattr(values, "items"):
            labels = [as_label(label) for label, _ in values.items()]
        if not labels or (unknown := [label for label in labels if label not in demand.alternatives]):
            found = f"lists {unknown[0]!r}" if labels else "lists no product"
            raise ValueError(f"{name} {found}, but the alternatives are {list(demand.alternatives)}.")
        return cls(demand, tuple(map(demand.alternatives.index, labels)))

    @property
    def count(self) -> int:
        return len(self.own)

    @property
    def dtype(self) -> np.dtype:
        return self.demand.size.dtype

    @property
    def is_unimodal(self) -> bool:
        return False

    @property
    def substitutes(self) -> bool:
        return self.demand.substitutes

    def _among_all(self, values: Array, others: float) -> Array:
        return jnp.full(len(self.demand.alternatives), others, self.dtype).at[np.array(self.own)].set(values)

    def at_prices(self, prices: Products) -> Products:
        return self.demand(self._among_all(prices, np.nan))[np.array(self.own)]

    def of_offer(self, offered: Array) -> Products:
        return self.demand(offered=self._among_all(offered.astype(self.dtype), 1))[np.array(self.own)]

    def typical_margin(self) -> Array:
        return self.demand._typical_price

    def per_product(
        self, name: str, values: Numbers | Mapping, domain: Domain, default: float = np.nan
    ) -> Products:
        if hasattr(values, "items"):
            values = self.demand._by_alternative(name, values, default)[np.array(self.own)]
        return super().per_product(name, values, domain, default)


def market_of(
    utilities: Numbers | Demand,
    sensitivity: Numbers,
    noise: object,
    weights: Numbers,
    name: str,
    values: Numbers,
) -> tuple[Market, Products]:
    """The market that a caller describes, and the `values` of its products: costs, or revenues."""
    if values is None:
        raise ValueError(f"{name} is missing; give one for each product.")
    market: Market
    if isinstance(utilities, Demand):
        if sensitivity is not None or noise is not None or weights is not None:
            raise ValueError(
                f"A model's demand has its own sensitivity, noise and weights; give only {name}=."
            )
        market = Fitted.of(utilities, name, values)
    elif hasattr(utilities, "log_likelihood"):
        raise ValueError("Give a model with its data, as model.demand(data, 'price').")
    else:
        market = Segments.of(utilities, sensitivity, noise, weights)
    return market, market.per_product(name, values, FINITE)

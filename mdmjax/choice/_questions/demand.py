"""A fitted model's demand as a function that JAX can compile and differentiate."""

from collections.abc import Hashable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arrays import Numbers, as_float
from mdmjax.choice._labels import Label, as_label
from mdmjax.choice._models.interface import Block
from mdmjax.choice._models.structure import Structure, parameters_of
from mdmjax.choice._questions import programs
from mdmjax.choice._questions.market import Dependence, Market, Table, Tree

_NO_PRICE = "This demand has no price; name its column, as in model.demand(data, 'cost')."


class Demand(eqx.Module):
    """The market shares of some data's cases, as a function of the prices and of what is offered.

    `Model.demand` makes one. It is a pytree, works under `jit`, `grad` and `vmap` in JAX's default float
    type, and is what `pricing.best_prices` and `pricing.best_assortment` take in place of utilities.
    """

    alternatives: tuple[Label, ...] = eqx.field(static=True)
    """The labels, in the order of the shares."""
    outside: Label | None = eqx.field(static=True)
    """The label of the no-purchase option, if there is one."""
    size: Float[Array, ""]
    """The number of choices in the data, with weights and counts."""
    substitutes: bool = eqx.field(static=True)
    """Offering one more alternative never raises another's share. With `scale_by` it can."""
    _parameters: Float[Array, " p"]
    _structure: Structure
    _blocks: Block
    _dependences: Dependence | None

    def __call__(
        self, prices: Numbers = None, offered: Numbers = None, *, factors: Numbers = None
    ) -> Float[Array, " j"]:
        """The share of each alternative. Each argument has one entry for each, or is `{label: entry}`.

        Args:
            prices: what every case pays. An alternative that is left out, or NaN, keeps the data's prices.
            offered: false takes an alternative out of every case. A case with none left chooses nothing.
            factors: multiples of the prices, such as 1.1 for a tenth more.
        """
        if self._dependences is None and (prices is not None or factors is not None):
            raise ValueError(_NO_PRICE)
        given = (
            self._by_alternative(*entry)
            for entry in (("prices", prices, np.nan), ("offered", offered, 1), ("factors", factors, 1))
        )
        return _shares(self, *given)

    @property
    def _typical_price(self) -> Array:
        if self._dependences is None:
            raise ValueError(_NO_PRICE)
        prices = jnp.stack([self._dependences.arrays[key] for key in self._dependences.moving])
        size = jnp.abs(jnp.where(self._dependences.live.any(axis=1), prices, 0)).mean()
        return jnp.where(size > 0, size, 1)

    def _by_alternative(
        self, name: str, values: Numbers | Mapping[Hashable, Numbers], default: float
    ) -> Float[Array, " j"]:
        """One number for each alternative, from an array, or from `{label: number}` and a `default`."""
        if values is None or hasattr(values, "items"):
            named = {as_label(label): value for label, value in (() if values is None else values.items())}
            if unknown := [label for label in named if label not in self.alternatives]:
                raise ValueError(
                    f"{name} lists {unknown[0]!r}, but the alternatives are {list(self.alternatives)}."
                )
            values = [jnp.asarray(named.get(label, default), self.size.dtype) for label in self.alternatives]
            return jnp.stack(values)
        values = as_float(values).astype(self.size.dtype)
        if values.shape not in [(), (len(self.alternatives),)]:
            raise ValueError(
                f"{name} has shape {values.shape}, but the alternatives are {list(self.alternatives)}."
            )
        return jnp.broadcast_to(values, (len(self.alternatives),))


@jax.jit
@standard_modes
def _shares(demand: Demand, prices: Array, offered: Array, factors: Array) -> Array:
    kept = jnp.isnan(prices)[:, None]

    def repriced(values: Table, mask: Array) -> Table:
        return factors[:, None] * jnp.where(kept | ~mask, values, jnp.where(kept, 0, prices[:, None]))

    @jax.checkpoint
    def of_block(given: tuple[Block, Dependence | None]) -> Array:
        block, dependence = given
        block = block if dependence is None else dependence.changed(block, repriced)
        available = block.available & (offered != 0)[:, None]
        empty = ~available.any(axis=0)
        chances = programs.probabilities(
            demand._structure, demand._parameters, block._replace(available=available | empty)
        )
        return jnp.matmul(chances, jnp.where(empty, 0, programs.people(block)), precision="highest")

    return jax.lax.map(of_block, (demand._blocks, demand._dependences)).sum(axis=0) / demand.size


def demand_of(market: Market, parameters: Mapping[str, Numbers] | None) -> Demand:
    held, names = market.held, [parameter.name for parameter in parameters_of(market.fitted.setting)]
    if len(held.shards.rows) < held.shards.size:
        raise ValueError("A demand holds all of its cases, so they cannot be split over processes.")
    if not held.weights.sum() > 0:
        raise ValueError("The data has no case with a positive weight, so it has no demand.")
    if unknown := [name for name in parameters or () if name not in names]:
        raise ValueError(f"parameters names {unknown[0]!r}, but the parameters are {names}.")
    dtype = jax.dtypes.canonicalize_dtype(float)

    def rounded(leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    def stacked(parts: list[Tree]) -> Tree:
        return jax.device_put(jax.tree.map(lambda *leaves: rounded(np.stack(leaves)), *parts))

    spans = market.spans()
    # A few cases need no block that is large enough for any number.
    spans = [spans[0].unpadded()] if len(spans) == 1 else spans
    blocks = [market.block(span) for span in spans]
    values = dict(zip(names, rounded(market.fitted.values), strict=True)) | dict(parameters or {})
    return Demand(
        market.alternatives,
        held.source.outside,
        jnp.asarray(sum(block.weights @ block.counts.sum(axis=0) for block in blocks), dtype),
        not market.fitted.setting.specification.scale_by,
        jnp.stack([jnp.asarray(value, dtype) for value in values.values()]),
        jax.device_put(jax.tree.map(rounded, market.structure)),
        stacked(blocks),
        None if market.variable is None else stacked(list(market.dependences(spans))),
    )

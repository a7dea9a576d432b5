"""The questions about whole data sets, asked a block at a time and in float64."""

from collections.abc import Callable

import jax
import numpy as np

from mdmjax.choice._data.data import Data
from mdmjax.choice._estimation.blocks import block_size, likelihood_blocks
from mdmjax.choice._estimation.likelihood import member_logs, possible
from mdmjax.choice._labels import as_label, refuse
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._questions import programs
from mdmjax.choice._questions.market import Market
from mdmjax.choice._shards import AnyArray, blockwise


def per_case(program: Callable, market: Market) -> AnyArray:
    cuts = market.cuts()
    with blockwise():
        found = [
            program(market.structure, market.fitted.values, market.on_device(cut, market.block(cut)))
            for cut in cuts
        ]
    return market.for_each_case(cuts, found, (len(market.alternatives),))


def response(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """`programs.response`, summed over the data."""
    cuts, count = market.cuts(), len(market.alternatives)
    dependences = [None] * len(cuts) if market.variable is None else market.dependences(cuts)
    sums = np.zeros((count + 1, count))
    with blockwise():
        for cut, dependence in zip(cuts, dependences, strict=True):
            given = market.on_device(cut, (market.block(cut), dependence))
            sums += np.vstack(
                jax.device_get(programs.response(market.structure, market.fitted.values, *given))
            )
    sums = market.held.shards.total(sums)
    return sums[0], sums[1:]


def _by_member(
    market: Market, program: Callable, width: int, *, by_panel: bool, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the panel's members, or else of the cases, and the sums of `program(block)` for each."""
    held, structure = market.held, market.structure
    if held.chosen is None:
        raise ValueError("data holds no choices to score.")
    by_panel = by_panel and held.members is not None
    owners = held.members if by_panel else held.shards.rows
    assert owners is not None
    sums = np.zeros((len(held.panel) if by_panel and held.panel is not None else held.shards.size, width))
    size = block_size(len(market.alternatives) * structure.tastes.types)
    with blockwise():
        for cut, block in likelihood_blocks(
            held, market.features, market.fitted.setting.specification, size, weighted=weighted
        ):
            np.add.at(
                sums, owners[cut.leaders], np.asarray(program(block)).reshape(width, -1).T[: len(cut.leaders)]
            )
    return held.panel if by_panel and held.panel is not None else market.cases, held.shards.total(sums)


def scores(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the panel's members, or else of the cases, and the log-likelihood of each."""
    counted = market.held.chosen is not None and market.held.chosen.ndim == 2

    def program(block: object) -> jax.Array:
        return member_logs(market.structure, market.fitted.values, block, counted=counted)

    labels, sums = _by_member(market, program, 1, by_panel=True, weighted=True)
    return labels, possible(sums[:, 0])


def posterior(market: Market) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members' labels, each one's chances of the classes, and its mean coefficients."""
    if market.held.chosen is not None and market.held.chosen.ndim == 2:
        raise ValueError("A posterior is of one person, but these data hold counts or shares.")
    types, setting = market.structure.tastes.types, market.fitted.setting

    def program(block: object) -> np.ndarray:
        return np.vstack(jax.device_get(programs.posterior(market.structure, market.fitted.values, block)))

    labels, sums = _by_member(
        market, program, types + len(setting.names), by_panel=setting.specification.by_panel, weighted=False
    )
    return labels, sums[:, :types], sums[:, types:]


def tastes(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of every type, as types by features, and the types' shares of the data's people."""
    with blockwise():
        found = [
            programs.tastes(market.structure, market.fitted.values, market.block(cut))
            for cut in market.cuts()
        ]
    people = market.held.shards.total(np.sum([np.ravel(part) for _, part in jax.device_get(found)], axis=0))
    return np.concatenate(np.asarray(found[0][0]).swapaxes(1, 2)), people / people.sum()


def _in_order_of(before: Data, after: Data) -> Data:
    """`after` with its cases in the order of `before`. Cases that were given no labels match by position."""
    if len(before) != len(after):
        raise ValueError(f"before has {len(before)} cases and after has {len(after)}; they must match.")
    wanted, found = ([as_label(case) for case in data.cases] for data in (before, after))
    if wanted == found or before._named != after._named:
        return after
    places = {label: place for place, label in enumerate(found)}
    if len(places) == len(found) and set(wanted) == set(places):
        return after[[places[label] for label in wanted]]
    if not before._named:
        return after
    stray = next((label for label in wanted if label not in places), wanted[0])
    raise ValueError(
        f"Case {stray!r} of before is not once among the cases of after; their labels must match."
    )


def surplus_change(fitted: Fitted, before: Data, after: Data, price: str) -> AnyArray:
    markets = Market(fitted, before, price), Market(fitted, _in_order_of(before, after), price)
    for name, law in fitted.setting.specification.random:
        if law == "normal" and markets[0].moves(name):
            raise ValueError(
                f"The coefficient of {name!r} is normal, so some people's is near 0 and their surplus in "
                'money has no mean. Make it "lognormal", or not random.'
            )
    if not np.array_equal(markets[0].held.shards.rows, markets[1].held.shards.rows):
        raise ValueError("before and after must be sharded alike.")
    cuts, gains = markets[0].cuts(len(markets[1].alternatives)), []
    with blockwise():
        for cut, *dependences in zip(cuts, *(market.dependences(cuts) for market in markets), strict=True):
            sides = [
                (market.structure, market.block(cut), own)
                for market, own in zip(markets, dependences, strict=True)
            ]
            gain, unpriced = programs.surplus_change(fitted.values, *markets[0].on_device(cut, sides))
            problem = f"does not lose utility as {price!r} rises, so it is not a price there."
            refuse(np.asarray(unpriced)[: len(cut.rows)] > 0, problem, markets[0].held.source.cases[cut.rows])
            gains.append(gain)
    return markets[0].for_each_case(cuts, gains, ())

"""The questions about whole data sets, asked a block at a time and in float64."""

from collections.abc import Callable

import jax
import numpy as np

from mdmjax.choice._data.data import Data
from mdmjax.choice._estimation.likelihood import possible
from mdmjax.choice._estimation.simulation import Integral, integrals
from mdmjax.choice._labels import as_label, refuse
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.interface import Draws
from mdmjax.choice._questions import programs
from mdmjax.choice._questions.market import Market
from mdmjax.choice._shards import AnyArray, blockwise


def per_case(program: Callable, market: Market) -> AnyArray:
    spans = market.spans()
    with blockwise():
        found = [
            program(market.structure, market.fitted.values, market.on_device(span, market.block(span)))
            for span in spans
        ]
    return market.for_each_case(spans, found, (len(market.alternatives),))


def response(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """`programs.response`, summed over the data."""
    spans, count = market.spans(), len(market.alternatives)
    dependences = [None] * len(spans) if market.variable is None else market.dependences(spans)
    sums = np.zeros((count + 1, count))
    with blockwise():
        for span, dependence in zip(spans, dependences, strict=True):
            given = market.on_device(span, (market.block(span), dependence))
            sums += np.vstack(
                jax.device_get(programs.response(market.structure, market.fitted.values, *given))
            )
    sums = market.held.shards.total(sums)
    return sums[0], sums[1:]


def _by_member(
    market: Market, answer: Callable[[Integral], np.ndarray], width: int, *, by_panel: bool, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the panel's members, or else of the cases, and the sums of `answer` for each."""
    held = market.held
    if held.chosen is None:
        raise ValueError("data holds no choices to score.")
    labels, owners = market.cases, held.shards.rows
    if by_panel and held.panel is not None and held.members is not None:
        labels, owners = held.panel, held.members
    sums = np.zeros((len(labels), width))
    with blockwise():
        for integral in integrals(
            held, market.features, market.structure, market.fitted.setting, weighted=weighted
        ):
            integral.adapt(market.fitted.values)
            leaders = integral.span.leaders
            np.add.at(sums, owners[leaders], answer(integral).T[: len(leaders)])
    return labels, held.shards.total(sums)


def scores(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the panel's members, or else of the cases, and the log-likelihood of each."""
    values, draws = market.fitted.values, market.fitted.setting.specification.posterior_draws

    def answer(integral: Integral) -> np.ndarray:
        return integral.by_member(integral.halves(values, draws))[:1]

    labels, sums = _by_member(market, answer, 1, by_panel=True, weighted=True)
    return labels, possible(sums[:, 0])


def posterior(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The members' labels, and each one's chances of the classes, or else its mean coefficients."""
    if market.held.chosen is not None and market.held.chosen.ndim == 2:
        raise ValueError("A posterior is of one person, but these data hold counts or shares.")
    values, (specification, names, *_) = market.fitted.values, market.fitted.setting

    def answer(integral: Integral) -> np.ndarray:
        logs, means = np.logaddexp(*integral.halves(values, specification.posterior_draws)), np.zeros(())
        for chunk in integral.chunks(specification.posterior_draws):
            chances = np.exp(integral.joint_logs(values, chunk)[0][:, 0] - logs)
            if chunk is None:
                return chances
            coefficients, _ = programs.types(market.structure, values, integral.block, chunk)
            means = means + np.sum(chances * np.asarray(coefficients), axis=1)
        return means

    width = len(names) if specification.random else specification.classes
    return _by_member(market, answer, width, by_panel=specification.by_panel, weighted=False)


def tastes(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of every type, as types by features, and the types' shares of the data's people."""
    draws, sizes = market.structure.tastes.draws, np.zeros(())
    chunk = draws and Draws(np.concatenate(draws.normals, axis=1), np.concatenate(draws.log_weights))
    with blockwise():
        for span in market.spans():
            block = market.block(span)
            coefficients, people = jax.device_get(
                programs.types(market.structure, market.fitted.values, block, chunk)
            )
            sizes = sizes + people @ block.counts.sum(axis=0)
    sizes = market.held.shards.total(sizes)
    return coefficients[..., 0].T, sizes / sizes.sum()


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
    spans, gains = markets[0].spans(len(markets[1].alternatives)), []
    with blockwise():
        for span, *dependences in zip(spans, *(market.dependences(spans) for market in markets), strict=True):
            sides = [
                (market.structure, market.block(span), own)
                for market, own in zip(markets, dependences, strict=True)
            ]
            gain, unpriced = programs.surplus_change(fitted.values, *markets[0].on_device(span, sides))
            problem = f"does not lose utility as {price!r} rises, so it is not a price there."
            refuse(
                np.asarray(unpriced)[: len(span.rows)] > 0, problem, markets[0].held.source.cases[span.rows]
            )
            gains.append(gain)
    return markets[0].for_each_case(spans, gains, ())

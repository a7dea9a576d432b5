"""An array of marginals whose entries belong to different families."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._laws.law import Law, Pair
from .._marginal import Marginal
from .._special.elementary import finite_or_zero


def select(kind: Array, options: Sequence[Any]) -> Any:
    """options[kind], entry by entry. The options may be pytrees."""
    chosen = options[0]
    for k, option in enumerate(options[1:], 1):
        chosen = jax.tree.map(lambda new, old, k=k: jnp.where(_is(kind, k), new, old), option, chosen)
    return chosen


def _is(kind: Array, k: int) -> Array:
    # The kind is a float, as all leaves are, so an optimizer's weight decay may have nudged it.
    return jnp.abs(kind - k) < 0.5


class Mixed(Marginal):
    """Entry i is `parts[kind[i]][i]`. Every part has the full shape; its other entries are only filling."""

    kind: Array
    parts: tuple[Marginal, ...]

    @property
    def _has_atoms(self) -> bool:
        return any(part._has_atoms for part in self.parts)

    @property
    def _has_diffuse(self) -> bool:
        return any(part._has_diffuse for part in self.parts)

    def _each(self, fn: Callable[[Marginal, Array], Marginal]) -> Self:
        """Replace each part by `fn(part, where it is chosen)`."""
        return self._replace(parts=tuple(fn(part, _is(self.kind, k)) for k, part in enumerate(self.parts)))

    def _law(self) -> "MixedLaw":
        return MixedLaw(self.kind, tuple(part._law() for part in self.parts))

    def _prepared(self) -> Self:
        return self._replace(parts=tuple(part._prepared() for part in self.parts))

    def mean(self) -> Array:
        return select(self.kind, [part.mean() for part in self.parts])

    def _valid(self) -> Array:
        return select(self.kind, [part._valid() for part in self.parts])

    def _masked(self) -> Array:
        return select(self.kind, [part._masked() for part in self.parts])

    def _finite_where(self, mask: Array) -> Self:
        return self._each(lambda part, chosen: part._finite_where(jnp.where(chosen, mask, part._masked())))

    def _shifted(self, shift: Array) -> Marginal:
        return self._each(lambda part, chosen: part._shifted(jnp.where(chosen, shift, 0.0)))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self._each(lambda part, chosen: part._scaled(jnp.where(chosen, factor, sign or 1.0), sign))

    def _positive_part(self) -> Marginal:
        return self._replace(parts=tuple(part._positive_part() for part in self.parts))


def _selected(method: str) -> Callable[..., Any]:
    def call(self: "MixedLaw", *args: Array) -> Any:
        # The filling gets constant arguments, so that nothing it computes reaches their derivatives.
        options = [
            getattr(law, method)(*(jnp.where(_is(self.kind, k), x, 0.5) for x in args))
            for k, law in enumerate(self.laws)
        ]
        return select(self.kind, options)

    return call


class MixedLaw(Law):
    kind: Array
    laws: tuple[Law, ...]

    mean = _selected("mean")
    probabilities = _selected("probabilities")
    log_sf = _selected("log_sf")
    pdf = _selected("pdf")
    log_pdf = _selected("log_pdf")
    quantile = _selected("quantile")
    stop_loss = _selected("stop_loss")
    tail = _selected("tail")
    diffuse_mass = _selected("diffuse_mass")
    diffuse_quantile = _selected("diffuse_quantile")

    def atoms(self) -> Pair:
        options = [law.atoms() for law in self.laws]
        size = max(values.shape[-1] for values, _ in options)
        harmless = jax.lax.stop_gradient(finite_or_zero(self.mean()))[..., None]

        def padded(values: Array, masses: Array) -> Pair:
            filling = jnp.broadcast_to(harmless, (*self.kind.shape, size - values.shape[-1]))
            return jnp.concatenate([values, filling], -1), jnp.concatenate(
                [masses, jnp.zeros_like(filling)], -1
            )

        return select(self.kind[..., None], [padded(*option) for option in options])

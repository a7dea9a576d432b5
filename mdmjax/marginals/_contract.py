"""All that the rest of the library may ask of a marginal, beyond its public methods. Users never see it.

- `view(c)` answers questions about the laws.
- `reshaped`, `broadcast_to`, `astype` and `map_parameters` treat `c` as an array.
- `prepared`, `unmasked`, `stretched`, `top_share` and `widened` give related laws.
- `Point`, `Shifted`, `Negated`, `Scaled`, `Clipped` and `Mixed` are what numbers, arithmetic and `concat`
  make, for code that has to take a marginal apart.
"""

import dataclasses

import jax
from jax import Array

from .._numerics.arrays import Numbers
from ._batched import astype, broadcast_to, map_parameters, reshaped
from ._compiled import compiled, elementwise
from ._compositions.mixed import Mixed
from ._compositions.top_share import top_share
from ._compositions.widened import widened
from ._families.discrete import Point
from ._laws.law import Law, Pair
from ._laws.placed import Placed
from ._laws.standard import Standard
from ._marginal import Clipped, Marginal, Negated, Scaled, Shifted, stretched

__all__ = [
    "Clipped",
    "Mixed",
    "Negated",
    "Placed",
    "Point",
    "Scaled",
    "Shifted",
    "Standard",
    "View",
    "astype",
    "broadcast_to",
    "map_parameters",
    "prepared",
    "reshaped",
    "stretched",
    "top_share",
    "unmasked",
    "view",
    "widened",
]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A marginal as a solver sees it. Arguments are not checked, and broadcast against `shape`.

    A law is some atoms, and a diffuse part that has a density.
    """

    marginal: Marginal

    @property
    def shape(self) -> tuple[int, ...]:
        return self.marginal.shape

    @property
    def has_atoms(self) -> bool:
        """Whether the family can have atoms. A scale of 0 does not count."""
        return self.marginal._has_atoms

    @property
    def has_diffuse(self) -> bool:
        return self.marginal._has_diffuse

    @property
    def law(self) -> Law:
        """The formulas themselves, for code that recognizes a family by them."""
        return self.marginal._law()

    @elementwise
    def cdf(self, t: Numbers) -> Array:
        """P(c <= t), accurate where it is small."""
        return self.law.probabilities(t)[0]

    @elementwise
    def log_sf(self, t: Numbers) -> Array:
        return self.law.log_sf(t)

    @elementwise
    def log_pdf(self, t: Numbers) -> Array:
        return self.law.log_pdf(t)

    @elementwise
    def quantile(self, p: Numbers, q: Numbers) -> Array:
        """The quantile at p, given also q = 1 - p so that both tails are accurate."""
        return self.law.quantile(p, q)

    @elementwise
    def tail(self, u: Numbers) -> Array:
        return self.law.tail(u)

    @compiled
    def atoms(self) -> Pair:
        """Values and masses, each of shape `shape + (K,)`. An atom of no mass has a harmless value."""
        return self.marginal._atoms()

    @elementwise
    def diffuse_mass(self) -> Array:
        return self.law.diffuse_mass()

    @elementwise
    def diffuse_quantile(self, p: Numbers, q: Numbers) -> Pair:
        """The quantile t, and dt/dp, of the law conditional on missing its atoms. Both are finite."""
        return self.law.diffuse_quantile(p, q)

    def exponential(self) -> Pair | None:
        """(loc, scale) if the family is a shifted exponential; else None."""
        return self.marginal._exponential()

    @compiled
    def samples(self) -> Array | None:
        """The ascending atoms, of shape `shape + (K,)`, if the family weighs them equally; else None."""
        return self.marginal._samples()

    @compiled
    def valid(self) -> Array:
        """Where the parameters describe a law with a finite mean, or a mask."""
        return self.marginal._valid()

    @compiled
    def masked(self) -> Array:
        """Where the whole law is at or below `MASK`."""
        return self.marginal._masked()


def view(c: Marginal) -> View:
    return View(c)


def prepared(c: Marginal) -> Marginal:
    """The same laws with their tables built, for use inside a loop."""
    return c._prepared()


@compiled
def unmasked(c: Marginal) -> Marginal:
    """The same structure, with a finite law in place of each masked one."""
    return c._finite_where(c._masked())

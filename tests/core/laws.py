"""Marginals as plain NumPy parameters, so that one compiled program serves many tests."""

from typing import NamedTuple

import numpy as np

import mdmjax as mdm


class Laws(NamedTuple):
    """`loc + scale * Z`, where Z takes `atoms` with `probs` if `atomic` is 1, and is normal if it is 0."""

    loc: np.ndarray
    scale: np.ndarray
    atoms: np.ndarray
    probs: np.ndarray
    atomic: np.ndarray

    @property
    def values(self):
        return self.loc[..., None] + self.scale[..., None] * self.atoms

    def times(self, factor):
        return self._replace(loc=factor * self.loc, scale=factor * self.scale)

    def negated(self):
        return self._replace(loc=-self.loc, atoms=-self.atoms)

    def with_loc(self, where, value):
        loc = self.loc.copy()
        loc[where] = value
        return self._replace(loc=loc)

    def astype(self, dtype):
        return Laws(*(np.asarray(part, dtype) for part in self))

    def marginal(self, shape, family):
        """The library's marginal for a polytope of this shape. Only the family "mixed" reads `atomic`."""
        axes = self.loc.ndim
        shape = self.loc.shape[:-1] + shape
        laws = Laws(*(part.reshape(shape + part.shape[axes:]) for part in self))
        if family == "normal":
            return mdm.Normal(laws.loc, laws.scale)
        if family == "discrete":
            return mdm.Discrete(laws.values, laws.probs)
        both = mdm.concat([self.marginal(shape[axes - 1 :], kind)[..., None] for kind in KINDS[:2]])
        return both[(*np.indices(shape), laws.atomic.astype(int))]


KINDS = ("normal", "discrete", "mixed")


def atom_count(n):
    """Few enough that every joint scenario can be listed."""
    return 3 if n <= 6 else 2


def random_laws(n, kind, seed=0):
    rng, count = np.random.default_rng(seed), atom_count(n)
    atomic = {"normal": np.zeros(n), "discrete": np.ones(n), "mixed": (np.arange(n) + seed) % 2.0}[kind]
    return Laws(
        rng.normal(0, 0.5, n),
        rng.uniform(0.6, 1.4, n),
        np.linspace(-1.2, 1.2, count) + rng.uniform(-0.4, 0.4, (n, count)),
        rng.dirichlet(np.full(count, 4.0), n),
        atomic,
    )


def stacked(members):
    return Laws(*map(np.stack, zip(*members, strict=True)))

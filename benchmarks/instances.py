"""Seeded random polytopes and marginals, shared by the benchmarks and the tests."""

import numpy as np

import mdmjax as mdm


def random_dag(rng: np.random.Generator, nodes: int, arcs: int, reach: int | None = None) -> np.ndarray:
    """Arcs, each spanning at most `reach` nodes, with every node on a path from the first to the last."""
    reach = reach or nodes
    inner = np.arange(1, nodes)
    pairs = set(zip(inner - rng.integers(1, np.minimum(inner, reach) + 1), inner, strict=True))
    pairs |= set(
        zip(inner - 1, inner - 1 + rng.integers(1, np.minimum(nodes - inner, reach) + 1), strict=True)
    )
    while len(pairs) < arcs:
        tail, head = sorted(rng.integers(nodes, size=2))
        if 0 < head - tail <= reach:
            pairs.add((tail, head))
    return np.array(sorted(pairs))


def chain(n: int, levels: int) -> mdm.LNatural:
    """Integers from 0 to `levels - 1`, each at most 1 above the next."""
    return mdm.LNatural(np.zeros(n), levels - 1, np.c_[np.arange(n - 1), np.arange(1, n)], 1)


def random_atoms(rng: np.random.Generator, shape: tuple[int, ...], atoms: int) -> np.ndarray:
    """Unsorted samples, with standard normal locations and scales from 0.5 to 1.5."""
    return rng.normal(rng.normal(size=(*shape, 1)), rng.uniform(0.5, 1.5, (*shape, 1)), (*shape, atoms))


def _paths(rng, size):
    nodes = int(500 * size) + 5
    nodes = min(nodes, 500)
    reach = rng.choice([8, 40, nodes])
    return mdm.Paths(random_dag(rng, nodes, min(4 * nodes, nodes * (nodes - 1) // 2), reach), 0, nodes - 1)


def _l_natural(rng, size):
    n = 3 + int(20 * size)
    lower = rng.integers(-4, 1, n)
    return mdm.LNatural(
        lower, rng.integers(1, 7, n), rng.integers(n, size=(2 * n, 2)), rng.integers(0, 4, 2 * n)
    )


def _closure(rng, size):
    n = 5 + int(150 * size)
    return mdm.Closure(n, random_dag(rng, n, 2 * n))


def _time_indexed(rng, size):
    n, span = 4 + int(8 * size), 8 + int(12 * size)
    costs = np.round(rng.normal(size=(n, span)), 1)
    costs[:, n:][rng.random((n, span - n)) < 0.2] = np.inf
    arcs = random_dag(rng, n, n)
    return mdm.TimeIndexed(costs, arcs, rng.integers(-1, 2, len(arcs)))


def _matchings(rng, size):
    side = 3 + int(25 * size)
    ends = rng.integers(side, size=(2, 4 * side))
    rows = np.concatenate([ends[0] == np.arange(side)[:, None], ends[1] == np.arange(side)[:, None]])
    return mdm.ZeroOne(4 * side, A_ub=rows, b_ub=np.ones(2 * side))


def _polyhedron(rng, size):
    rows = np.vstack([rng.normal(size=(2 + int(8 * size), 3)), np.eye(3), -np.eye(3)])
    return mdm.Polyhedron(rows, rng.uniform(1, 2, len(rows)))


def _network(rng, size):
    n = 5 + int(150 * size)
    kinds = rng.choice(["FS", "SS", "FF", "SF"], 9 * n, p=[0.7, 0.1, 0.1, 0.1])
    links = [
        (*arc, kind, rng.integers(-1, 3))
        for arc, kind in zip(random_dag(rng, n, 2 * n, 12), kinds, strict=False)
    ]
    return mdm.projects.Network(n, links)


# Each takes a generator and a size in [0, 1].
POLYTOPES = {
    "Paths": _paths,
    "Birkhoff": lambda rng, size: mdm.Birkhoff(3 + int(27 * size)),
    "LNatural": _l_natural,
    "Closure": _closure,
    "TimeIndexed": _time_indexed,
    "ZeroOne": _matchings,
    "Knapsack": lambda rng, size: mdm.Knapsack(rng.integers(1, 12, 4 + int(16 * size)), 12 + int(30 * size)),
    "Vertices": lambda rng, size: mdm.Vertices(np.round(rng.normal(size=(4 + int(50 * size), 5)), 1)),
    "Polyhedron": _polyhedron,
    "Permutahedron": lambda rng, size: mdm.Permutahedron(3 + int(12 * size)),
    "TopK": lambda rng, size: mdm.TopK(5 + int(100 * size), 2 + int(20 * size)),
    "Network": _network,
}


def _mixed(rng, loc, scale):
    half = loc.shape[-1] // 2
    clipped = mdm.Normal(loc, scale).positive_part()[..., :half]
    return mdm.concat([clipped, FAMILIES["Discrete"](rng, loc, scale)[..., half:]])


def _atoms(loc, scale, standard):
    return (loc[..., None] + scale[..., None] * standard).astype(loc.dtype)


# Each takes a generator, and locations and scales of the float type wanted.
FAMILIES = {
    "Normal": lambda rng, loc, scale: mdm.Normal(loc, scale),
    "Empirical": lambda rng, loc, scale: mdm.Empirical(_atoms(loc, scale, rng.normal(size=(*loc.shape, 20)))),
    "Discrete": lambda rng, loc, scale: mdm.Discrete(
        np.round(_atoms(loc, 2 * scale, rng.normal(size=(*loc.shape, 4)))),
        rng.dirichlet(np.full(4, 0.7), loc.shape).astype(loc.dtype),
    ),
    "Uniform": lambda rng, loc, scale: mdm.Uniform(loc - scale, loc + scale),
    "Triangular": lambda rng, loc, scale: mdm.Triangular(loc - scale, loc, loc + 2 * scale),
    "Exponential": lambda rng, loc, scale: mdm.Exponential(scale) + loc,
    "LogNormal": lambda rng, loc, scale: mdm.LogNormal(np.log(scale), 0 * scale + 1) + loc,
    "Gumbel": lambda rng, loc, scale: mdm.Gumbel(loc, scale),
    "Gamma": lambda rng, loc, scale: mdm.Gamma(rng.uniform(0.5, 5, loc.shape).astype(loc.dtype), scale) + loc,
    "Pareto": lambda rng, loc, scale: (
        mdm.Pareto(rng.uniform(1.5, 4, loc.shape).astype(loc.dtype), scale) + loc
    ),
    "Scarf": lambda rng, loc, scale: mdm.Scarf(loc, scale),
    "Mixed": _mixed,
}


def random_marginals(rng: np.random.Generator, family: str, shape: tuple[int, ...], dtype) -> mdm.Marginal:
    """Locations of either sign, and noise from a hundredth of their spread to ten times it."""
    loc = rng.choice([0, 3]) + rng.normal(size=shape)
    scale = 10 ** rng.uniform(-2, 1) * np.exp(rng.choice([0.2, 1.0]) * rng.normal(size=shape))
    return FAMILIES[family](rng, loc.astype(dtype), scale.astype(dtype))

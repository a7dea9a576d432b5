"""Which programs a seed compiles. Compiling takes most of the time, so it takes few, and spreads them."""

import collections
import itertools
from collections.abc import Iterator

from .checks import PROMISES
from .costs import ATOMS, FAMILIES
from .programs import Program, generator
from .sets import SETS

# Beside each polytope's default: the solvers that the drawn settings might otherwise leave out.
NAMED_SOLVERS = [("TopK", "interior"), ("LNatural-chain", "forest")]
GROUPS = 3
_SETTINGS = FAMILIES, PROMISES, ("max", "min"), (0.0, 0.1), ("cold", "warm")
_RARITY = {0.1: 2, "warm": 6}  # one warm program is two compilations


def group_of(program: Program) -> int:
    """Continuous laws at the defaults, float32 and eps = 0; atoms; and the other continuous settings."""
    return 1 if program.family in ATOMS else 2 * ((program.dtype, program.eps) != ("float32", 0))


def plan(seed: int, pairs: list[tuple[str, str]], words: list[str], count: int) -> Iterator[list[Program]]:
    """`count` lists of candidates for each polytope and solver. The first that the solver takes is run.

    The groups take turns, so that three consecutive seeds give every polytope each of them. Within a group,
    the settings that were used least come first. Every candidate's name has all of `words`.
    """
    rng, used = generator(seed, "plan"), collections.Counter()
    for (polytope, solver), turn in itertools.product(pairs, range(count)):
        group, ranks = (seed + list(SETS).index(polytope) + turn) % GROUPS, {}
        for setting in itertools.product(*_SETTINGS):
            program = Program(polytope, solver, *setting)
            if set(words) <= set(str(program).split("/")):
                uses = sum((used[group, word] + rng.random()) * _RARITY.get(word, 1) for word in setting)
                ranks[program] = used[program], group_of(program) != group, uses
        if candidates := sorted(ranks, key=ranks.get):
            used.update([candidates[0], *((group, word) for word in candidates[0][2:])])
            yield candidates

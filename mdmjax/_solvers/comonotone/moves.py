"""The path of best points, refined on the host (the method of Eisner and Severance).

The best point only rises with the costs. A move takes some linked coordinates from one point of the path to
a later one. At the quantile where its two ends earn the same, one linear program either finds a better point
between them, which parts the move in two, or shows that it is a single jump.

Times are log-odds of the common quantile. The table of moves travels through JAX as bits.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from ..._numerics.arrays import Stored
from ..._numerics.linear_programs import NEGLIGIBLE, best_in_blocks
from ...polytopes.links import Lattice, Links, between

AT_ONCE = 8  # moves of one coordinate that a round examines

# One coordinate's part in a move. Until the move is `done`, its time and cost are not known.
_FLOATS = "start end early late cheap dear time cost loss"
_ENTRY = np.dtype(
    [(name, np.float64) for name in _FLOATS.split()]
    + [(name, np.int32) for name in ("coordinate", "move", "done", "place")]
)
WORDS = _ENTRY.itemsize // 4


def most_jumps(n: int) -> int:
    """For each coordinate."""
    return min(8 * n, 512)


def capacity(n: int) -> int:
    return n * min(most_jumps(n), 128)


class Queries(NamedTuple):
    """The moves to examine, as n x AT_ONCE tables. Unused places have no width."""

    labels: Stored
    widths: Stored
    early: Stored
    late: Stored
    cheap: Stored  # the costs at those two times
    dear: Stored


class Progress(NamedTuple):
    bits: Stored
    count: Stored
    queries: Queries


class Jumps(NamedTuple):
    """The path, as n x `most_jumps` tables. Unused places have no width."""

    labels: Stored
    widths: Stored
    ends: Stored
    masses: Stored  # the probability that the jump is taken
    thresholds: Stored
    lowest: Stored  # each coordinate before all its jumps
    loss: Stored  # at least the mean of what the best points earn beyond the path
    empty: Stored


def _entries(bits: np.ndarray, count: np.ndarray) -> np.ndarray:
    return bits[:count].copy().view(_ENTRY)[:, 0]


def _mass_between(early: np.ndarray, late: np.ndarray) -> np.ndarray:
    return np.where(early > 0, expit(-early) - expit(-late), expit(late) - expit(early))


def _apart(links: Links, entries: np.ndarray) -> np.ndarray:
    """The entries that move, labelled by the groups that no row joins."""
    entries = entries[entries["end"] > entries["start"]]
    if len(entries):
        rows = abs(links.among(entries["coordinate"], entries["move"], entries["start"], entries["end"])[0])
        entries["move"] = connected_components(sp.csr_matrix(rows.T @ rows), directed=False)[1]
    return entries


def _progress(entries: np.ndarray, n: int) -> Progress:
    """Give each coordinate's first open moves a place. A move needs one at all its coordinates."""
    entries["move"] = np.unique(entries["move"], return_inverse=True)[1]
    entries = entries[np.lexsort((entries["move"], entries["done"], entries["coordinate"]))]
    places = np.arange(len(entries)) - np.searchsorted(entries["coordinate"], entries["coordinate"])
    waiting = np.bincount(entries["move"], (places >= AT_ONCE) | (entries["done"] > 0)) > 0
    entries["place"] = np.where(waiting[entries["move"]], -1, places)
    chosen = entries[entries["place"] >= 0]
    labels = np.unique(chosen["move"], return_inverse=True)[1]
    columns = [labels, chosen["end"] - chosen["start"], *(chosen[key] for key in Queries._fields[2:])]
    bits = np.zeros((capacity(n), WORDS), np.uint32)
    bits[: len(entries)] = entries[:, None].view(np.uint32)
    tables = _tables(columns, (chosen["coordinate"], chosen["place"]), (n, AT_ONCE))
    return Progress(bits, np.int32(len(entries)), Queries(*tables))


def _tables(columns: list[np.ndarray], places: tuple, shape: tuple[int, int]) -> list[np.ndarray]:
    tables = [np.zeros(shape, column.dtype) for column in columns]
    for table, column in zip(tables, columns, strict=True):
        table[places] = column
    return tables


def begin(lattice: Lattice, masked: np.ndarray) -> Progress:
    """All the way from the least point to the greatest."""
    corners, entries = lattice.corners(masked), np.zeros(len(masked), _ENTRY)
    if corners is not None:
        entries["start"], entries["end"] = corners
    entries["coordinate"] = np.arange(len(masked))
    entries["early"] = entries["cheap"] = -np.inf
    entries["late"] = entries["dear"] = np.inf
    return _progress(_apart(lattice.links(), entries), len(masked))


def refine(
    lattice: Lattice, bits: np.ndarray, count: np.ndarray, crossings: np.ndarray, spread: np.ndarray
) -> Progress:
    """`crossings` holds, for each query, a time, and the costs just before and just after it."""
    entries, links, n = _entries(bits, count), lattice.links(), crossings.shape[1]
    others, chosen = entries[entries["place"] < 0], entries[entries["place"] >= 0]
    times, before, after = np.asarray(crossings, np.float64)[:, chosen["coordinate"], chosen["place"]]
    _, first, moves = np.unique(chosen["move"], return_index=True, return_inverse=True)
    starts, ends, widths = chosen["start"], chosen["end"], chosen["end"] - chosen["start"]

    # Where a quantile function jumps, the ends tie somewhere within the jump.
    deficit, surplus = (np.maximum(np.bincount(moves, widths * x), 0)[moves] for x in (-before, after))
    share = np.minimum(deficit, surplus) / np.maximum(deficit + surplus, np.finfo(float).tiny)
    costs = np.where(deficit < surplus, before + share * (after - before), after - share * (after - before))
    spreads = float(spread) * np.bincount(moves, widths) / np.bincount(moves)
    rows = links.among(chosen["coordinate"], moves, starts, ends)
    best = best_in_blocks(widths * costs, *rows, moves, spreads)

    sooner, later = _mass_between(chosen["early"], times)[first], _mass_between(times, chosen["late"])[first]
    gain, length = best.over_zeros * sooner + best.over_ones * later, sooner + later
    middles = between(starts, ends, best.point)
    parted = (np.bincount(moves, middles > starts) > 0) & (np.bincount(moves, middles < ends) > 0)
    parted &= gain > NEGLIGIBLE * spreads * np.maximum(length, NEGLIGIBLE)
    # A full table takes no more moves, and what they would gain is lost.
    added = parted[moves] & (middles > starts) & (middles < ends)
    held = np.bincount(np.concatenate([entries["coordinate"], chosen["coordinate"][added]]), minlength=n)
    full = (held[chosen["coordinate"]] > most_jumps(n)) | (held.sum() > capacity(n))
    parted &= np.bincount(moves, added & full) == 0

    loss = np.where(parted, 0, gain) + best.shortfall * length
    chosen["time"], chosen["cost"], chosen["done"], chosen["move"] = times, costs, ~parted[moves], 2 * moves
    chosen["loss"][first] += loss
    lower, upper = chosen[parted[moves]], chosen[parted[moves]]
    lower["end"] = upper["start"] = middles[parted[moves]]
    lower["late"] = upper["early"] = lower["time"]
    lower["dear"] = upper["cheap"] = lower["cost"]
    upper["move"] += 1
    upper["loss"] *= lower["end"] == lower["start"]
    chosen, fresh = chosen[~parted[moves]], _apart(links, np.concatenate([lower, upper]))
    chosen["move"] += len(entries)
    fresh["move"] += 3 * len(entries)
    return _progress(np.concatenate([others, chosen, fresh]), n)


def finish(lattice: Lattice, masked: np.ndarray, bits: np.ndarray, count: np.ndarray) -> Jumps:
    """A move that is still open is taken at its latest time. A threshold of 0 bounds what that loses."""
    entries, corners, n = _entries(bits, count), lattice.corners(masked), len(masked)
    done, coordinates = entries["done"] > 0, entries["coordinate"]
    places = np.arange(len(entries)) - np.searchsorted(coordinates, coordinates)
    masses = expit(-np.where(done, entries["time"], entries["late"]))
    columns = [
        entries["move"],
        entries["end"] - entries["start"],
        entries["end"],
        masses,
        np.where(done, entries["cost"], 0),
    ]
    tables = _tables(columns, (coordinates, places), (n, most_jumps(n)))
    lowest = np.zeros(n) if corners is None else corners[0]
    return Jumps(*tables, lowest, entries["loss"].sum(), np.asarray(corners is None))  # type: ignore[call-arg]

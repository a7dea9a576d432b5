"""Why a likelihood has no unique maximum, in terms of the parameters' names."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mdmjax.choice._estimation.newton import FLAT, Outcome, Result

# The least eigenvalue of the features' correlation matrix that float64 can tell from 0 in a Hessian.
_COLLINEAR = 1e-12
_RUNAWAY = 1e-2  # a scale that has not settled, and has shrunk by this much, is on its way to 0
_NOISELESS = 30  # in units: beside a spread that has not settled and is this large, the noise is nothing


class FitError(ValueError):
    """`fit` found no trustworthy estimate. `names` holds the parameters that are at fault."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message.replace("{names}", ", ".join(map(repr, names))))
        self.names = tuple(names)


def whitening(gram: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Uncorrelated combinations of the features, of size 1, as columns. Refuses collinear ones."""
    sizes = np.sqrt(np.diag(gram))
    if not np.all(np.isfinite(sizes)):
        raise FitError(
            "The squares of {names} overflow; use larger units.", _among(names, ~np.isfinite(sizes))
        )
    if np.any(sizes == 0):
        raise FitError(
            "Not identified: no case has alternatives that differ in {names}. Drop it, hold it with fixed=, "
            "or give each alternative its own coefficient with case_features=.",
            _among(names, sizes == 0),
        )
    variances, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if np.any(variances < _COLLINEAR):
        raise FitError(
            "The features {names} are collinear: a combination of them is the same for all the alternatives "
            "of each case. Drop one, or hold one with fixed=.",
            _among(names, np.linalg.norm(axes[:, variances < _COLLINEAR], axis=1) > 1e-5),
        )
    return axes / np.sqrt(variances) / sizes[:, None]


def _flat_axes(result: Result) -> np.ndarray:
    curvatures, axes = np.linalg.eigh(-result.point.hessian)
    return axes[:, curvatures <= FLAT]


def explain_separation(
    result: Result,
    basis: np.ndarray,
    sizes: np.ndarray,
    names: Sequence[str],
    separates: Callable[[np.ndarray], bool],
) -> FitError | None:
    """The error for a search that did not converge because some features separate the choices.

    `basis` maps the search's coordinates to parameters, `sizes` makes those comparable, and `separates` says
    whether no choice loses, and some gain, as the parameters move for ever in a direction.
    """
    flat, position = _flat_axes(result), result.point.position
    singles = np.eye(len(names))[basis.any(axis=1)]
    drifts = [basis @ d for d in (result.step, flat @ (flat.T @ position), position)]
    for direction in (*singles, *-singles, *drifts):
        if separates(direction):
            return FitError(
                "Perfect separation by {names}: the likelihood rises for ever as these coefficients grow, "
                "because no choice contradicts them (as when an alternative is never chosen). Drop one, hold "
                "it with fixed=, or add data.",
                _among(names, _sparsest(direction, sizes, separates) != 0),
            )
    return None


def explain_failure(result: Result, basis: np.ndarray, sizes: np.ndarray, names: Sequence[str]) -> FitError:
    """The error for a search that did not converge, where no cause is known."""
    if result.outcome is Outcome.FLAT:
        return FitError(
            "Not identified: the likelihood is flat in {names}, or is highest where they are 0 or infinite. "
            "Hold one with fixed=, or add data.",
            _largest(names, np.linalg.norm(basis @ _flat_axes(result), axis=1) * sizes),
        )
    return FitError(
        f"No convergence in {result.steps} steps: {{names}} had not settled. Raise max_steps, or hold "
        "one with fixed=.",
        _largest(names, np.abs(basis @ result.step) * sizes),
    )


def explain_scales(names: Sequence[str], ratios: np.ndarray) -> FitError | None:
    """The error for scales that have run to 0 or to infinity, as `ratios` to where they started."""
    if np.any(ratios < _RUNAWAY):
        return FitError(
            "The scale {names} tends to 0: the likelihood is highest with none of that noise at all. Hold it "
            "at a small value with fixed=, or use another family of noise.",
            _among(names, ratios < _RUNAWAY),
        )
    if np.any(ratios > 1 / _RUNAWAY):
        return FitError(
            "The scale {names} tends to infinity. Either a scale that is held fixed tends to 0 beside it, or "
            "a fixed coefficient has the wrong sign. Hold it with fixed=, or change what is held.",
            _among(names, ratios > 1 / _RUNAWAY),
        )
    return None


def explain_spreads(names: Sequence[str], spreads: np.ndarray) -> FitError | None:
    """The error for spreads or deviations, in their units, that have run to infinity."""
    if not np.any(spreads > _NOISELESS):
        return None
    return FitError(
        "The likelihood rises for ever as {names} and the coefficients grow together: it is highest with "
        "only that variation, and none of the noise that all alternatives share. Only their ratios are "
        "identified. Hold one of them with fixed= or bounds=, or use another family of noise.",
        _among(names, spreads > _NOISELESS),
    )


def _sparsest(direction: np.ndarray, sizes: np.ndarray, separates: Callable) -> np.ndarray:
    """A separating direction without the entries that it does not need."""
    for k in np.argsort(np.abs(direction) * sizes):
        fewer = np.where(np.arange(len(direction)) == k, 0.0, direction)
        if direction[k] != 0 and separates(fewer):
            direction = fewer
    return direction


def _largest(names: Sequence[str], shares: np.ndarray) -> list[str]:
    return _among(names, shares >= 0.05 * shares.max())


def _among(names: Sequence[str], flags: Iterable) -> list[str]:
    return [name for name, flag in zip(names, flags, strict=True) if flag]

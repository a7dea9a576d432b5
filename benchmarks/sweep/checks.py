"""Whether one answer keeps the library's promises."""

from typing import NamedTuple

import numpy as np

import mdmjax as mdm

from .costs import Costs
from .derivatives import Sensitivity
from .reference import Reference, atomic
from .sets import Set

FAULTS = "wrong value", "wrong derivative", "false certificate", "not converged", "no reference"
WRONG, WRONG_DERIVATIVE, FALSE, UNFINISHED, NO_REFERENCE = FAULTS
# The default tolerance of the gap, and the promised accuracy of x and of derivatives.
PROMISES = {"float32": (1e-4, 1e-2), "float64": (1e-8, 1e-4)}
_SCALE_LATITUDE = 10  # between the solver's measure of the costs' spread and the reference's
_VALUE_ROUNDINGS, _CERTIFICATE_ROUNDINGS = 64, 4
_LEAST_SLOPE = (
    0.1  # errors are relative to the largest entry of a gradient of x, or to this, per unit of cost
)
_TIE = 0.1  # atoms count as tied within this share of the promised accuracy, times the costs' spread


class Answer(NamedTuple):
    """One problem's solution, as if its sense were "max"."""

    value: float
    lower: float
    upper: float
    x: np.ndarray
    status: int


class Gradients(NamedTuple):
    """Each has a row for the locations and, for continuous laws, one for the scales."""

    of_value: np.ndarray
    of_x: np.ndarray  # of `direction @ x`, which is minus that of `regret_loss` at the true costs `direction`
    direction: np.ndarray
    avoided: np.ndarray  # the costs that stand for masks, and 0 elsewhere; they are added to `direction`


def _is_optimal(x: np.ndarray, aim: Reference, exactly: bool, dtype: str, bonus: float) -> bool:
    tolerance, distance = PROMISES[dtype]
    if not np.isfinite(x).all():
        return False
    if np.abs(x - aim.x).max() <= distance + aim.x_error or aim.tie <= _SCALE_LATITUDE * tolerance:
        return True
    if aim.regret:
        return aim.regret(x, distance) <= _SCALE_LATITUDE * tolerance + bonus / aim.spread
    return not exactly


def fault_of(
    answer: Answer, exact: Reference, smoothed: Reference | None, dtype: str, bonus: float
) -> tuple[str | None, str]:
    """`smoothed` is the reference at the solve's eps, if there is one. `bonus` is the most that eps adds."""
    tolerance, rounding = PROMISES[dtype][0], float(np.finfo(dtype).eps)
    status, aim = mdm.Status(answer.status), smoothed or exact
    if exact.value == -np.inf:
        right = status == mdm.Status.ALL_MASKED
        return None if right else UNFINISHED if answer.status else WRONG, f"{status.name}, with all masked"
    if exact.error + aim.error == np.inf:
        return NO_REFERENCE, ""
    slack = exact.error + _CERTIFICATE_ROUNDINGS * rounding * (abs(exact.value) + exact.spread)
    interval = f"{status.name} in [{answer.lower:.9g}, {answer.upper:.9g}], for {exact.value:.9g}"
    if not (answer.lower <= answer.upper and answer.lower - slack <= exact.value <= answer.upper + slack):
        return FALSE, interval
    if answer.status:
        return UNFINISHED, interval
    allowed = _SCALE_LATITUDE * tolerance * (aim.spread + bonus) + _VALUE_ROUNDINGS * rounding * aim.magnitude
    if not -allowed <= answer.value - aim.value <= allowed + (0 if smoothed else bonus):
        return WRONG, f"value {answer.value:.9g}, for {aim.value:.9g}"
    if not _is_optimal(answer.x, aim, smoothed is not None, dtype, bonus):
        return WRONG, f"x off by {np.abs(answer.x - aim.x).max():.2g}"
    return None, ""


def _near_a_tie(case: Set, costs: Costs, exact: Reference, distance: float) -> bool:
    steps = _TIE * distance * exact.spread * np.eye(len(exact.x))
    return any(not np.allclose(atomic(case, costs, shift).x, exact.x) for shift in (*steps, *-steps))


def _mismatch(name: str, found: np.ndarray, expected: np.ndarray, excess: np.ndarray) -> str:
    row, i = np.unravel_index(excess.argmax(), excess.shape)
    return f"d {name} / d {('loc', 'scale')[row]}[{i}] is {found[row, i]:.5g}, for {expected[row, i]:.5g}"


def derivative_error(
    found: Gradients, case: Set, costs: Costs, aim: Reference, exactly: bool, dtype: str, eps: float
) -> str | None:
    """What is wrong with the gradients of a converged solve. `exactly` says that `aim` is at its eps."""
    (tolerance, distance), bonus = PROMISES[dtype], eps and eps * float(case.X.max_entropy)
    rows, floor = len(found.of_x), _LEAST_SLOPE * costs.unit / (costs.unit + eps)
    if not (np.isfinite(found.of_value).all() and np.isfinite(found.of_x).all()):
        return "a gradient is not finite"
    if not _is_optimal(found.of_value[0], aim, exactly, dtype, bonus):
        return f"the gradient of the value is off x by {np.abs(found.of_value[0] - aim.x).max():.2g}"
    # The chain rule multiplies these entries by the costs, as in the derivative of `c / T` in T.
    for name, gradient in (("value", found.of_value[0]), ("x", found.of_x[0])):
        if (leak := np.abs(gradient * found.avoided).max()) > distance * aim.spread:
            return f"the gradient of {name} in a cost that stands for a mask, times that cost, is {leak:.2g}"
    if not exactly or aim.tie <= _SCALE_LATITUDE * tolerance:
        return None
    if aim.optimum is None:
        moves = np.abs(found.of_x).max() > distance * floor and not _near_a_tie(case, costs, aim, distance)
        return _mismatch("x", found.of_x, 0 * found.of_x, np.abs(found.of_x)) if moves else None

    sensitivity = Sensitivity(case, aim.optimum, aim.spread)
    two_sided = np.array([np.ones(len(aim.x)), costs.scales > 0])[:rows]
    expected = sensitivity.value_gradient()[:rows]
    excess = np.abs(found.of_value - expected) * two_sided - (distance + aim.x_error) * max(
        np.abs(expected).max(), 1
    )
    if excess.max() > 0:
        return _mismatch("value", found.of_value, expected, excess)

    def beyond(middle: np.ndarray, radius: np.ndarray | float = 0.0) -> np.ndarray:
        sizes = np.maximum.accumulate((np.abs(middle) + radius).max(axis=1, keepdims=True))
        return np.abs(found.of_x - middle[:rows]) * two_sided - (radius + distance * sizes.clip(floor))[:rows]

    expected = sensitivity.x_gradient(found.direction)
    if beyond(expected).max() <= 0:
        return None
    excess = beyond(*sensitivity.x_gradient_range(found.direction, distance))
    return None if excess.max() <= 0 else _mismatch("x", found.of_x, expected, excess)

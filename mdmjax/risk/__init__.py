"""The tail of the optimum `Z = max c.x` under the worst dependence, and how much dependence matters."""

from ._blend import blend
from ._excess import excess
from ._plot import plot
from ._report import Report, report
from ._simulate import simulate
from ._tail import cvar

__all__ = ["Report", "blend", "cvar", "excess", "plot", "report", "simulate"]

"""Project networks whose activities take uncertain times that may depend on each other in any way.

`solve(durations, network)` gives the worst expected makespan as `.value`, and each activity's criticality
as `.x`.
"""

from ._crash import Crash, crash
from ._network import Network
from ._plot import plot
from ._read import Project, read
from ._risk import cvar, tardiness

__all__ = ["Crash", "Network", "Project", "crash", "cvar", "plot", "read", "tardiness"]

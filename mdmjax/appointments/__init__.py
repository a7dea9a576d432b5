"""Appointment schedules that hold up under any dependence between the patients' durations.

Patients are seen in order by one server. Patient i is given a slot `s_i` and takes `c_i`, so the delay
after them is `D_i = max(D_{i-1} + c_i - s_i, 0)`. That is the next patient's wait, and the last delay is
the overtime. The cost of a day is the weighted sum of the delays.
"""

from ._cost import worst_case_cost
from ._plot import plot
from ._read import Visits, read
from ._report import Report, report
from ._schedule import Schedule, schedule

__all__ = ["Report", "Schedule", "Visits", "plot", "read", "report", "schedule", "worst_case_cost"]

"""Minimize a bound over a first-stage decision, and choose from data how robust to be."""

from ._minimize import Minimum, minimize
from ._robustness import RobustnessChoice, choose_robustness

__all__ = ["Minimum", "RobustnessChoice", "choose_robustness", "minimize"]

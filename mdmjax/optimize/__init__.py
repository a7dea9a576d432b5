"""Minimize a bound over a first-stage decision."""

from ._minimize import Minimum, minimize

__all__ = ["Minimum", "minimize"]

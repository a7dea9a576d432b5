"""What it takes to behave under JAX's transformations. Nothing here knows any mathematics."""

from .primitives import custom_jvp, in_callers_mode, in_float64
from .sharing import shared

__all__ = ["custom_jvp", "in_callers_mode", "in_float64", "shared"]

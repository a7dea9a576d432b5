"""The bound as a cvxpylayers layer: an independent check, and a way to add your own CVXPY constraints.

Needs the `conic` extra. Marginals may be discrete, uniform, exponential or Scarf, and any shift, multiple
or `concat` of those.
"""

from ._decision import Decision, DecisionLayer
from ._layer import Layer, Result

__all__ = ["Decision", "DecisionLayer", "Layer", "Result"]

"""What the results of the optimizers share."""

import equinox as eqx


class Result(eqx.Module):
    """It prints its numbers, where Equinox would print only their shapes."""

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

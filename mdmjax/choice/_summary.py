"""The printed table of a fitted model."""

import math
from typing import TYPE_CHECKING

import numpy as np

from mdmjax.choice._noise_format import describe

if TYPE_CHECKING:
    from mdmjax.choice._model import Model


class _Table(str):
    """Text that a notebook or the prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summarize(model: "Model", errors: str) -> str:
    k = len(model.names)
    values = np.concatenate([model.coefficients, [] if model.scales is None else model.scales])
    rows = [("", "estimate", f"{errors} s.e.", "z", "P>|z|")]
    for i, (name, error) in enumerate(zip(model._parameter_names, model._errors(errors), strict=True)):
        cells = ("fixed", "", "")
        if name not in model.fixed:
            z = float(values[i] - (i >= k)) / float(error) if error > 0 else math.nan
            cells = (f"{error:#.5g}", f"{z:.2f}", f"{math.erfc(abs(z) / math.sqrt(2)):.3f}")
        rows.append((name, f"{values[i]:#.6g}", *cells))
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    lines = [
        f"Choice model with noise {describe(model.noise)}",
        f"{model.observations:,.10g} choices among {len(model.alternatives)} alternatives",
        f"log-likelihood {model.log_likelihood:.3f}   AIC {model.aic:.3f}   BIC {model.bic:.3f}",
        "",
        *("   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows),
    ]
    if model.scales is not None:
        lines += ["", "A scale's z tests whether it is 1."]
    return _Table("\n".join(lines))

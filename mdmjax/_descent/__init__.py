"""The parts of `mdmjax.optimize`: the feasible region, the default step rule and the cutting planes."""

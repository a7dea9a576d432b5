"""Roots, linear algebra, loops, float tricks and argument checks. None knows a marginal or a polytope."""

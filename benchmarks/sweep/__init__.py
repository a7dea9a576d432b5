"""Solve hard instances on every polytope, and check values and derivatives against exact references."""

"""Numerical methods. They know marginals, and no polytope by name."""

"""Encodings (Theorem 3), in the form that the solvers take."""

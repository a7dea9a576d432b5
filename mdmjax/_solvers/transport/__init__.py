"""Assignments, from the duals of the row and column sums."""

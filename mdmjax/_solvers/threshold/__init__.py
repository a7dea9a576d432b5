"""Choosing k of n: one root for each problem."""

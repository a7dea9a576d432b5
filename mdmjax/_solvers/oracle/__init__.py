"""Column generation, for a set that is known only through its best point for given costs."""

"""The best point of a sublattice as all costs rise through their quantiles together."""

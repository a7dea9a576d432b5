"""The mathematics behind marginals, on arrays of one float type. Nothing here knows `Marginal`."""

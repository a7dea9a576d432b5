"""The prices and the assortment that earn the most, under a choice model."""

from mdmjax.pricing._assortment import Assortment, best_assortment
from mdmjax.pricing._prices import Prices, best_prices

__all__ = ["Assortment", "Prices", "best_assortment", "best_prices"]

"""The general method: an interior-point method on any encoding."""

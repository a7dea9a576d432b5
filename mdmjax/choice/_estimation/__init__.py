"""Maximum likelihood: passes over blocks of cases, and Newton's method on their sums."""

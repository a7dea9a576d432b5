"""The classical algorithms that find a best point for plain costs. The batch is the last axis."""

"""What a fitted model is asked: demand and its derivatives, welfare, tables and plots."""

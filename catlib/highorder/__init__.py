"""The default solver: high order in surplus, price and time, on the unbounded model."""

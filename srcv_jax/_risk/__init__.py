"""`quantile` and `shortfall`. Both are found from means, which `solve`'s own search bounds.

- `views` turns a task into that of a function of its discounted payoff.
- `bracket` shows that a quantile lies between two thresholds, from the chance of exceeding each.
- `rounds` moves the thresholds closer together until that bracket is narrow enough.
- `statistics` holds the two entry points.
"""

"""Dupire's local volatility, from a grid of implied volatilities.

- `model` has the public `dupire`, and makes the table that the paths read.
- `surface` passes a smooth surface of total variance through the quotes, one expiry at a time.
- `splines` has the smoothing splines that it is made of.
- `cells` cuts time into the intervals within which the table is constant.
- `arbitrage` says what is wrong with quotes that no such surface fits.
"""

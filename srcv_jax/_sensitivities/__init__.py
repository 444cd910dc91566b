"""Derivatives of a price, and fitting parameters to quotes."""

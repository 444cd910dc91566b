"""Barriers and extremes that are monitored at all times, and not only at the nodes."""

"""Early exercise: the right to take a payoff, or to end cash flows, on one of several dates."""

"""Early exercise: the right to take the payoff on any one of several dates."""

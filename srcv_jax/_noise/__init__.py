"""Sources of random words, and the laws that turn them into a step's noise."""

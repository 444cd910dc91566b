"""Simulates a block of paths: the Markov chain, the forward loop, and the ways to draw noise."""

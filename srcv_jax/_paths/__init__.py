"""The Markov chain of a problem and a scheme, run a block of paths at a time."""

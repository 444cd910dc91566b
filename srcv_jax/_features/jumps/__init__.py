"""Jumps of an SDE: how users declare them, how they are sampled, and their derivatives."""

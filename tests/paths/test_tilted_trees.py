"""Importance sampling of discrete noise, on steps so long that it is far from Gaussian."""

import jax
import numpy as np
from checking import assert_near

import srcv_jax as sj


def test_tilted_paths_keep_the_mean_of_a_binomial_tree(key):
    """Each of two Euler steps multiplies the spot by 1 ± √2, so the tree has four paths."""
    problem = sj.Problem(sj.models.gbm(0.0, 2.0), sj.payoffs.call(1.0), 1.0, 1.0)
    method, scheme = sj.methods.adjoint(), sj.schemes.weak_euler()
    control = sj.fit(key, problem, method=method, scheme=scheme, steps=2, paths=500)
    # Most paths are tilted, and the control is turned off so that only the weights are tested.
    control = jax.tree.map(np.array, control)
    control.tilts.shares[:], control.weight[...] = [0.3, 0.7], 0
    found = sj.evaluate(key, problem, control, paths=1e5)
    assert_near(found, ((1 + 2**0.5) ** 2 - 1) / 4)

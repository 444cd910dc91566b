"""Exact sums over every path of a discrete scheme."""

import jax.numpy as jnp
import numpy as np

import srcv_jax as sj
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.grid import Landmarks
from srcv_jax._problem.lowering import lower
from srcv_jax._tracing.lanes import Lanes

DRIFT = np.array([[0.1, -0.3], [0.2, -0.2]])
# These two do not commute.
NOISE = np.array([[[0.3, 0.4], [0.0, -0.2]], [[0.0, -0.1], [0.5, 0.2]]])
X0 = np.array([1.0, 0.5])


def linear(payoff, maturity=1.0):
    sde = sj.SDE(lambda t, x, _: DRIFT @ x, lambda t, x, _: (NOISE @ x).T)
    return sj.Problem(sde, payoff, X0, maturity)


def kinked(x):
    return jnp.maximum(x[0] * x[1] - 0.4, 0.0)


def make_chain(problem, scheme, steps):
    task = lower(problem)
    return Chain(task, Landmarks.of(task).grid(steps), scheme)


def all_paths(chain):
    """Each path's probability, its states at each node, and its noise in each step."""
    law, steps = chain.law, chain.grid.steps
    strata = np.indices((law.strata.count,) * steps).reshape(steps, -1)
    noises = [law.noise(law.strata.nodes[:, row]) for row in strata]
    states = [chain.start(strata.shape[1])]
    for j, noise in enumerate(noises):
        states.append(chain.advance(j, states[-1], noise))
    return law.strata.probabilities[strata].prod(axis=0), states, noises


def expectation(problem, scheme, steps):
    chain = make_chain(problem, scheme, steps)
    law, weights, z = chain.law, np.ones(1), chain.start(1).array
    for j in range(steps):
        noise = law.noise(np.repeat(law.strata.nodes, len(weights), axis=1))
        z = chain.advance(j, Lanes.of(np.tile(z, law.strata.count)), noise).array
        weights = np.kron(law.strata.probabilities, weights)
    return float(weights @ chain.payoff(Lanes.of(z)))

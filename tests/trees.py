"""Exact sums over every path of a discrete scheme."""

import numpy as np
from srcv_jax._chain import Chain
from srcv_jax._grid import make_grid
from srcv_jax._lanes import Lanes
from srcv_jax._task import lower


def make_chain(problem, scheme, steps):
    task = lower(problem)
    return Chain(task, make_grid(task.maturity, task.dates, steps), scheme)


def all_paths(chain):
    """Each path's probability, its states at each node, and its noise in each step."""
    law, steps = chain.law, chain.grid.steps
    strata = np.indices((law.strata,) * steps).reshape(steps, -1)
    noises = [law.noise(law.nodes[:, row]) for row in strata]
    states = [chain.start(strata.shape[1])]
    for j, noise in enumerate(noises):
        states.append(chain.advance(j, states[-1], noise))
    return law.probabilities[strata].prod(axis=0), states, noises


def expectation(problem, scheme, steps):
    chain = make_chain(problem, scheme, steps)
    law, weights, z = chain.law, np.ones(1), chain.start(1).array
    for j in range(steps):
        noise = law.noise(np.repeat(law.nodes, len(weights), axis=1))
        z = chain.advance(j, Lanes.of(np.tile(z, law.strata)), noise).array
        weights = np.kron(law.probabilities, weights)
    return float(weights @ chain.payoff(Lanes.of(z)))

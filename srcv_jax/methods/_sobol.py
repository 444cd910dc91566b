"""Scrambled Sobol points in place of a control."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Law
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridge import Bridges
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.rotation import find_rotation, probes
from srcv_jax._paths.sampling import Sampling, walk
from srcv_jax._paths.training import Training
from srcv_jax.methods._method import Method, Parameters, Smc

# The gradients are taken at a power of two of points in this range.
_FEWEST_POINTS, _MOST_POINTS = 32, 1024


@dataclasses.dataclass(frozen=True)
class Rotated(Smc):
    name: ClassVar[str] = "sobol"
    is_sobol: ClassVar[bool] = True

    def default_paths(self, law: Law, size: int) -> int:
        return 2**15

    def train(self, training: Training) -> Parameters:
        chain = training.chain.frozen().without_kernels()
        sampling = Sampling.of(Bridges.of(chain))
        if sampling.bridges.size == 1:
            return {"rotation": jnp.ones((1, 1))}
        offsets = probes(sampling.bridges.size)
        points = training.source.paths // (len(offsets) * SCRAMBLES)
        points = 2 ** (min(max(points, _FEWEST_POINTS), _MOST_POINTS).bit_length() - 1)
        source = Sobol.of(training.source.first(SCRAMBLES * points), alike=True)

        def probe(offsets: Array) -> Array:
            payoffs = _payoffs(chain, sampling.probing(offsets), source)[0]
            return payoffs.reshape(-1, SCRAMBLES, points)

        values = lax.map(probe, offsets).swapaxes(0, 1)
        return {"rotation": find_rotation(values, sampling.bridges.used)}

    def summands(self, chain: Chain, parameters: Parameters, source: Source) -> tuple[Array, ...]:
        """Each path's summand, its bare payoff and its weight."""
        bridges, rotation = Bridges.of(chain), parameters["rotation"]
        if len(rotation) != bridges.size:
            raise ValueError("control was fitted to noise of another size. Fit a new one.")
        mean, bare, log_weight = _payoffs(chain, Sampling.of(bridges, rotation), source)
        # The weights have mean 1, so any centre will do. This one leaves a constant exact.
        weights, first = jnp.exp(log_weight), lax.stop_gradient(mean[0])
        centre = first + jnp.mean(jnp.nan_to_num((mean - first) * weights, posinf=0, neginf=0))
        factor = chain.discount_factor
        return factor * (centre + (mean - centre) * weights), factor * bare, weights


def _payoffs(chain: Chain, sampling: Sampling, source: Source) -> tuple[Array, Array, Array]:
    """Each path's mean payoff, its bare payoff and the logarithm of its weight."""
    coarse = sampling.coarse(source)
    end = walk(chain, sampling.bridges, coarse.noise, source)
    mean, bare = chain.each_strike(
        lambda one: (end.mean_payoff(one, coarse), one.payoff(end.state))
    )
    return mean, bare, coarse.log_weight + (0.0 if end.score is None else end.score)


def sobol() -> Method:
    """Scrambled Sobol points, rotated so that their best coordinates drive what matters most.

    There is no control, and `fit` only finds the rotation. The standard error comes from 16
    independent scrambles, so `paths` is rounded up to a multiple of 16, and a power of two is
    best. `variance` is `paths` × `stderr`², which falls as `paths` grows.

    >>> import jax, srcv_jax as sj
    >>> call = sj.Problem(sj.models.gbm(0.05, 0.2), sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
    >>> round(float(sj.estimate(jax.random.key(0), call, method=sobol()).mean), 2)
    10.45
    """
    return Rotated()

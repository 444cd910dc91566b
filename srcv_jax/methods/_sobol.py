"""Scrambled Sobol points in place of a control. Its training phase only finds their rotation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from srcv_jax._noise.laws import Law
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.importance import Mixture
from srcv_jax._paths.rotation import find_rotation
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import walk
from srcv_jax.methods._method import Method, Parameters, Smc

# The gradients are sampled at a power of two of points, which is at least this.
_FEWEST_POINTS = 32
# It is at most this, however many training paths are asked for.
_MOST_POINTS = 1024


@dataclasses.dataclass(frozen=True)
class Rotated(Smc):
    name = "sobol"
    is_sobol = True
    needs_short_steps = False

    def default_paths(self, law: Law, size: int) -> int:
        return 2**15

    def train_outputs(self, training: Training) -> tuple[Parameters, Array]:
        """One rotation serves them all."""
        return self.train(training), jnp.ones(())

    def train(self, training: Training) -> Parameters:
        chain = training.chain.frozen().without_kernels()
        sampling = BridgedSampling.of(chain, has_control=False)

        def sample(shifts: Any) -> Array:
            points = training.source.paths // (len(shifts) * SCRAMBLES)
            points = 2 ** (min(max(points, _FEWEST_POINTS), _MOST_POINTS).bit_length() - 1)
            source = Sobol.of(training.source.first(SCRAMBLES * points), alike=True)

            def one_block(shifts: Array) -> Array:
                payoffs = walk(sampling.shifted(shifts).driver(chain, source)).payoffs
                return chain.each_output(lambda one: payoffs(one)[1]).reshape(-1, SCRAMBLES, points)

            return lax.map(one_block, shifts).swapaxes(0, 1)

        return {"rotation": jnp.asarray(find_rotation(sample, sampling.layout.used))}

    def sampling(
        self, chain: Chain, parameters: Parameters, mixture: Mixture | None
    ) -> BridgedSampling:
        sampling = BridgedSampling.of(chain, has_control=False)
        if len(parameters["rotation"]) != sampling.layout.size:
            raise ValueError("control was fitted to noise of another size. Fit a new one.")
        return dataclasses.replace(sampling, rotation=parameters["rotation"])

    def last_step_draws(self, chain: Chain) -> int:
        return 0


def sobol() -> Method:
    """Scrambled Sobol points, rotated so that their best coordinates drive what matters most.

    There is no control, and `fit` only finds the rotation. The standard error comes from 16
    independent scrambles, so `paths` is rounded up to a multiple of 16, and a power of two is
    best. `variance` is `paths` × `stderr`², which falls as `paths` grows.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> call = sj.Problem(sj.models.gbm(0.05, 0.2), sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> round(float(sj.estimate(jax.random.key(0), call, method=sj.methods.sobol()).mean), 2)
        10.45
    """
    return Rotated()

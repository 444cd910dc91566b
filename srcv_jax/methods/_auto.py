"""The default method, which chooses among the others by the size of the problem."""

import dataclasses
from typing import Any

from jax import Array

from srcv_jax import bases
from srcv_jax._noise.laws import Law, Noise
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._tracing.lanes import Lanes
from srcv_jax.methods._adjoint import Adjoint, has_adjoints
from srcv_jax.methods._expansion import FEW_STRATA
from srcv_jax.methods._method import Gain, Method, Parameters, Smc
from srcv_jax.methods._srcv import Srcv


@dataclasses.dataclass(frozen=True)
class Default(Method):
    name = "auto"
    guarded = True

    def choice(self, law: Law, size: int) -> Method:
        """Returns the control of least variance × time, as measured in docs/benchmarks.md."""
        if law.strata.count <= FEW_STRATA and size <= 3:
            return Srcv(bases.auto(), "leading", None, shared=True)
        return Adjoint()

    def train(self, training: Training) -> Parameters:
        chain = training.chain
        method = self.choice(chain.law, chain.task.size)
        # Without gradients there is no control for many dimensions.
        usable = not isinstance(method, Adjoint) or has_adjoints(chain.task)
        return method.train(training) if usable else {}

    def increment(
        self, chain: Chain, parameters: Parameters, j: Any, z: Lanes, noise: Noise
    ) -> Array:
        return self._fitted(chain, parameters).increment(chain, parameters, j, z, noise)

    def gains(self, chain: Chain, parameters: Parameters, j: Any, z: Lanes) -> Gain | None:
        return self._fitted(chain, parameters).gains(chain, parameters, j, z)

    def _fitted(self, chain: Chain, parameters: Parameters) -> Method:
        return self.choice(chain.law, chain.task.size) if parameters else Smc()


def auto() -> Method:
    """Returns the default: SRCV on `bases.auto()` in up to three dimensions, else `adjoint()`.

    The fitted control is then tried on fresh paths and scaled toward plain Monte Carlo if it
    does not help there.

    Examples:
        >>> import jax, srcv_jax as sj
        >>> model = sj.models.gbm(0.05, 0.2)
        >>> problem = sj.Problem(model, sj.payoffs.call(100.0), 100.0, 1.0, 0.05)
        >>> method = sj.methods.auto()
        >>> key = jax.random.key(0)
        >>> found = sj.estimate(key, problem, method=method, steps=4, paths=1e4)
        >>> bool(found.variance < found.plain_variance / 20)
        True
    """
    return Default()

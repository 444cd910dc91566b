"""The two phases, compiled. Their inputs have been checked."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import averaging
from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._engine.outcomes import Outcomes, outcomes
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.results import Estimate, summarise
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.training import Training
from srcv_jax._tracing.compiling import compiled
from srcv_jax.methods import Method

# Fewer paths than this that leave the payoff's usual value cannot judge a control.
_JUDGING_HITS = 16


def block_size(chain: Chain, method: Method, mesh: Mesh | None) -> int:
    return devices.block_size(method.width(chain.law, chain.task.size), mesh)


def train(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    """Fits a control and, for a guarded method, weighs it on one block of fresh paths."""
    control = _train(key, chain, plan, mesh)
    if not plan.method.guarded:
        return control
    frozen, paths = jax.lax.stop_gradient((chain, control)), block_size(chain, plan.method, mesh)
    trial = outcomes(key, int(Phase.VALIDATION), *frozen, 0, 1, paths, mesh)
    return dataclasses.replace(control, weight=_supported_weight(trial))


@compiled("plan", "mesh")
def _train(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    source = Threefry.of(key, Phase.TRAINING, plan.train_paths)
    parameters = plan.method.train(Training(chain, source, mesh))
    settings = plan.method, plan.scheme, plan.steps, chain.task.dimensions
    return devices.replicate(Control(parameters, jnp.ones(()), *settings), mesh)


@compiled()
def _supported_weight(trial: Outcomes) -> Array:
    """The multiple of a control, from 0 to 1, that the first block of a trial supports."""
    payoff, control = trial.payoff[0], trial.control[0]
    deviations = Moments.of(jnp.stack([payoff - control, payoff, control])).deviation
    residual, plain, own = (deviations / deviations[1]) ** 2
    best = jnp.clip(jnp.nan_to_num((plain + own - residual) / (2 * own)), 0.0, 1.0)
    hits = jnp.minimum(jnp.sum(payoff != payoff.min()), jnp.sum(payoff != payoff.max()))
    # A control that works is not trimmed for one wild path.
    weight = jnp.where((residual > plain / 2) & (hits >= _JUDGING_HITS), best, 1.0)
    return jnp.where(jnp.isfinite(deviations[2]), weight, 0.0)


@compiled("paths", "mesh", "samples")
def average(
    key: Array, chain: Chain, control: Control, paths: int, mesh: Mesh | None, samples: bool = False
) -> Estimate:
    source = Threefry.of(key, Phase.TESTING, min(block_size(chain, control.method, mesh), paths))
    tally, summands = averaging.run(chain, control, source, paths, mesh, samples)
    valid = chain.task.valid & chain.grid.valid
    return summarise(tally.moments, tally.nonfinite, valid, summands, paths)

"""The paper's two phases at a fixed budget, on inputs that have been checked.

The training phase fits a control, and the testing phase averages the payoff less that control.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from srcv_jax._engine.control import Control, supported_weight
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.results import Estimate, summarise
from srcv_jax._engine.valuation import value_paths
from srcv_jax._noise.laws import Law
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.source import Phase, Source
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths.bridge import most_bins
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.independent import IndependentSampling, toward_volatile_coordinates
from srcv_jax._paths.training import Training
from srcv_jax._paths.walk import Ending
from srcv_jax._problem.packing import Packing
from srcv_jax._problem.task import Task
from srcv_jax._running import devices, runner
from srcv_jax._running.blocks import Integrand, run_traced
from srcv_jax._running.tally import Measurements, Tally
from srcv_jax._tracing.compiling import compiled
from srcv_jax._tracing.jaxprs import is_tracing, namespace
from srcv_jax._tracing.tree import node, static
from srcv_jax.methods import Method

# A call that returns every summand has room for those of this many rounds of blocks at most.
_MAX_KEPT_ROUNDS = 64


def block_size(chain: Chain, method: Method, mesh: Mesh | None) -> int:
    """Returns how many testing paths are simulated together."""
    law, size = chain.law, chain.task.size
    if method.is_sobol:
        return bridged_block_size(law, chain.task, chain.grid.capacity, method, mesh)
    return devices.block_size(max(method.width(law, size), chain.task.width), mesh)


def bridged_block_size(law: Law, task: Task, steps: int, method: Method, mesh: Mesh | None) -> int:
    """Returns the block size for paths whose noise comes from Brownian bridges."""
    width = method.width(law, task.size) + 2 * most_bins(law, steps) * (law.m + law.pairs)
    return devices.block_size(max(width, task.width), mesh, power_of_two=True)


def train(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    """Fits a control, and then any weight or importance sampling that it has, on fresh paths."""
    control, method = regress(key, chain, plan, mesh), plan.method
    tilted = method.choice(chain.law, chain.task.size).tilted
    if not (method.guarded or tilted):
        return control
    frozen, paths = lax.stop_gradient((chain, control)), block_size(chain, method, mesh)
    weight, tilts = _validate(key, *frozen, paths, tilted)
    return dataclasses.replace(control, weight=weight, tilts=tilts)


@compiled("plan", "mesh")
def regress(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    """Runs the method's training."""
    source = Threefry.of(key, Phase.TRAINING, plan.train_paths)
    fitted = plan.method.train_outputs(Training(chain, source, mesh))
    control = Control(*fitted, plan.method, plan.scheme, plan.steps, chain.task.dimensions)
    return devices.replicate(control, mesh)


@compiled("paths", "tilted")
def _validate(
    key: Array, chain: Chain, control: Control, paths: int, tilted: bool
) -> tuple[Any, Any]:
    """Returns the control's weight and its importance sampling, from one block of fresh paths."""
    mixture = toward_volatile_coordinates(chain) if tilted else None
    source = Threefry.of(key, Phase.VALIDATION, paths)
    values, ending = value_paths(IndependentSampling(mixture).driver(chain, source), control)
    payoff, hedge = (_reweighted(x, _weights(ending), 1) for x in (values.averaged, values.control))
    weight = control.weight
    if control.method.guarded:
        weight = jax.vmap(supported_weight)(payoff, hedge).reshape(weight.shape)
    if mixture is None:
        return weight, None
    column = weight.reshape(-1, 1)
    errors = values.averaged - column * values.control
    errors -= jnp.mean(payoff - column * hedge, axis=1, keepdims=True)
    # Every output counts the same, whatever its size.
    squares = jnp.sum((errors / jnp.abs(errors).mean(axis=1, keepdims=True)) ** 2, axis=0)
    return weight, mixture.refitted(
        ending.notes["log_ratios"], jnp.log(squares) + ending.log_weight
    )


@node
class _Testing(Integrand):
    """Measures the rows that `summarise` takes, and keeps each summand if asked for `samples`."""

    chain: Chain
    control: Control
    samples: bool = static()

    def measure(self, source: Source) -> Measurements:
        chain, control, method = self.chain, self.control, self.control.method
        sampling = method.sampling(chain, control.parameters, control.tilts)
        values, ending = value_paths(sampling.driver(chain, source), control)
        weights, groups = _weights(ending), sampling.groups
        summands = _reweighted(values.averaged - values.control, weights, groups)
        # Sobol points have no control, so their summands give the plain mean too.
        plain = summands if method.is_sobol else _reweighted(values.bare, weights, groups)
        rows = {"summand": summands, "plain": lax.stop_gradient(plain)}
        if ending.log_weight is not None:
            # The mean of weight × (payoff − centre)² is that of unweighted paths.
            centre = jnp.mean(jnp.where(jnp.isfinite(plain), plain, 0.0), axis=1, keepdims=True)
            scaled = values.bare + (values.bare - centre) * jnp.expm1(ending.log_weight / 2)[None]
            rows["scaled"] = lax.stop_gradient(scaled)
        kept = None
        if self.samples:
            # The groups take turns, so that the paths which count in a partial block come first.
            kept = (
                summands.reshape(len(summands), groups, -1).swapaxes(1, 2).reshape(summands.shape)
            )
        counts = {"nonfinite": ~jnp.isfinite(summands)}
        return Measurements(counts, spread=rows, groups=groups, kept=kept)


def _weights(ending: Ending) -> Array | None:
    """Returns each path's importance weight with its score's derivatives, if it has either."""
    logs = [x for x in (ending.log_weight, ending.score) if x is not None]
    return jnp.exp(functools.reduce(jnp.add, logs)) if logs else None


def _reweighted(values: Array, weights: Array | None, groups: int) -> Array:
    """Returns summands with the mean of `values` × `weights`, of shape (outputs, paths).

    The weights have mean 1, so c + (value − c) × weight has that mean for any centre c that is
    independent of the path, and far less variance if c is near the mean. Each path's centre is the
    weighted mean of the other paths, or of the other `groups` where a group's paths are dependent.
    """
    if weights is None:
        return values
    shape = len(values), values.shape[1] if groups == 1 else groups, -1
    units, weights = values.reshape(shape), weights.reshape(1, *shape[1:])
    usable = jnp.isfinite(units)
    # Measured from one of them, values that are all equal stay exactly so.
    distances = units - lax.stop_gradient(jnp.where(usable, units, 0.0)[:, :1, :1])

    def over_the_others(terms: Array) -> Array:
        sums = jnp.where(usable, terms, 0.0).sum(axis=2, keepdims=True)
        return sums.sum(axis=1, keepdims=True) - sums

    centres = over_the_others(distances * weights) / jnp.maximum(over_the_others(weights), 1.0)
    return (units + (distances - centres) * (weights - 1)).reshape(values.shape)


def average(
    key: Array,
    chain: Chain,
    control: Control,
    paths: int,
    mesh: Mesh | None,
    samples: bool = False,
    packing: Packing | None = None,
) -> Estimate:
    """Runs the testing phase: inside the caller's trace if there is one, or else on a `Runner`.

    Returns:
        An estimate whose fields have the structure of `packing`, or else a first axis of outputs.
    """
    block = block_size(chain, control.method, mesh)
    if control.method.is_sobol:
        paths = -(-paths // SCRAMBLES) * SCRAMBLES
    block = min(block, 2 ** (paths - 1).bit_length() if control.method.is_sobol else paths)
    testing = _Testing(chain, control, samples)
    if is_tracing() or (mesh is not None and mesh.is_multi_process):
        return _average_traced(key, testing, paths, block, mesh, packing)

    blocks = range(-(-paths // block))
    room = min(len(blocks), _MAX_KEPT_ROUNDS) if samples else 1
    work = runner.Runner(testing, _source(key, control.method.is_sobol, block), mesh, room, paths)
    repeats = {"steps": chain.grid.capacity}
    tallies, kept = zip(*runner.run(work.jobs(blocks, repeats, keeps=samples)), strict=True)
    with np.errstate(all="ignore"):
        result = _summary(chain, functools.reduce(Tally.merge, tallies), runner.joined(kept), paths)
        dtype = chain.task.x0.dtype
        result = jax.tree.map(lambda x: np.asarray(x, bool if x.dtype == bool else dtype), result)
    return devices.put(_unpacked(result, packing), mesh)


@compiled("paths", "block", "mesh", "packing")
def _average_traced(
    key: Array, testing: _Testing, paths: int, block: int, mesh: Any, packing: Packing | None
) -> Estimate:
    source = _source(key, testing.control.method.is_sobol, block)
    tally, kept = run_traced(testing, source, paths, mesh)
    summands = None if kept is None else kept.swapaxes(0, 1).reshape(kept.shape[1], -1)
    return _unpacked(_summary(testing.chain, tally, summands, paths), packing)


def _unpacked(result: Estimate, packing: Packing | None) -> Estimate:
    return result if packing is None else jax.tree.map(packing.unpack, result)


def _source(key: Array, is_sobol: bool, block: int) -> Source:
    source = Threefry.of(key, Phase.TESTING, block)
    return Sobol.of(source) if is_sobol else source


def _summary(chain: Chain, tally: Tally, summands: Any, paths: int) -> Estimate:
    xp = namespace(tally)
    valid = xp.asarray(chain.task.valid) & xp.asarray(chain.grid.valid)
    moments = jax.tree.map(lambda x: x.swapaxes(0, 1), tally.moments)
    samples = None if summands is None else summands[:, :paths]
    return summarise(moments, tally.sum("nonfinite").sum(axis=1).round(), valid, samples, paths)

"""The two phases, compiled. Their inputs have been checked."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import averaging
from srcv_jax._engine.averaging import Blocks, Tally
from srcv_jax._engine.control import Control
from srcv_jax._engine.moments import Moments
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.results import Estimate, summarise
from srcv_jax._noise.laws import Law
from srcv_jax._noise.sobol import SCRAMBLES, Sobol
from srcv_jax._noise.source import Phase, Source
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices, workers
from srcv_jax._paths.bridge import most_coarse_variables
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.tilting import Tilts
from srcv_jax._paths.training import Training
from srcv_jax._tracing.compiling import ahead_of_time, compiled
from srcv_jax._tracing.jaxprs import is_tracing, namespace
from srcv_jax.methods import Method

# Fewer paths than this that leave the payoff's usual value cannot judge a control.
_JUDGING_HITS = 16
# A thread's job has at least this many steps of one coordinate, and a run at most this many jobs.
_JOB_WORK, _MAX_JOBS = 2**20, 64
# A call of compiled code lasts about this long: brief to someone who has pressed Ctrl-C, and
# hundreds of times what it costs to make the call.
_CALL_SECONDS = 0.1
# A call that returns every summand has room for those of this many rounds at most.
_MAX_KEPT_ROUNDS = 64


def block_size(chain: Chain, method: Method, mesh: Mesh | None) -> int:
    law, size = chain.law, chain.task.size
    if method.is_sobol:
        return bridged_block_size(law, size, chain.grid.capacity, method, mesh)
    return devices.block_size(method.width(law, size), mesh)


def bridged_block_size(law: Law, size: int, steps: int, method: Method, mesh: Mesh | None) -> int:
    """Returns the block size for paths whose noise comes from Brownian bridges."""
    width = method.width(law, size) + 2 * most_coarse_variables(law, steps)
    return devices.block_size(width, mesh, power_of_two=True)


def train(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    """Fits a control, and then its weight and its tilts, if it has those, on fresh paths."""
    control, method = regress(key, chain, plan, mesh), plan.method
    tilted = method.choice(chain.law, chain.task.size).tilted
    if not (method.guarded or tilted):
        return control
    frozen, paths = jax.lax.stop_gradient((chain, control)), block_size(chain, method, mesh)
    weight, tilts = _validate(key, *frozen, paths, tilted)
    return dataclasses.replace(control, weight=weight, tilts=tilts)


@compiled("plan", "mesh")
def regress(key: Array, chain: Chain, plan: Plan, mesh: Mesh | None) -> Control:
    source = Threefry.of(key, Phase.TRAINING, plan.train_paths)

    def fitted(chain: Chain) -> Control:
        parameters = plan.method.train(Training(chain, source, mesh))
        settings = plan.method, plan.scheme, plan.steps, chain.task.dimensions
        return Control(parameters, jnp.ones(()), *settings)

    control = fitted(chain) if plan.method.is_sobol else chain.each_strike(fitted)
    return devices.replicate(control, mesh)


@compiled("paths", "tilted")
def _validate(
    key: Array, chain: Chain, control: Control, paths: int, tilted: bool
) -> tuple[Any, Any]:
    tilts = Tilts.first_guess(chain) if tilted else None

    def trial(chain: Chain, control: Control) -> tuple[Array, Array, Any]:
        block = averaging.simulate(chain, control, Threefry.of(key, Phase.VALIDATION, paths))
        payoff, hedge = (
            averaging.reweighted(x, block.weight) for x in (block.averaged, block.control)
        )
        weight = supported_weight(payoff, hedge) if control.method.guarded else control.weight
        errors = block.averaged - weight * block.control - jnp.mean(payoff - weight * hedge)
        return weight, (errors / jnp.abs(errors).mean()) ** 2, block.likelihoods

    weight, squares, likelihoods = averaging.each_strike(
        trial, chain, dataclasses.replace(control, tilts=tilts)
    )
    if tilts is None:
        return weight, None
    likelihoods = likelihoods.reshape(-1, len(tilts.shares), paths)[0]
    return weight, tilts.refit(squares.reshape(-1, paths).sum(axis=0), likelihoods)


def supported_weight(payoff: Any, control: Any) -> Any:
    """The multiple of a control, from 0 to 1, that some fresh paths support."""
    xp = namespace(payoff, control)
    deviations = Moments.of(xp.stack([payoff - control, payoff, control])).deviation
    residual, plain, own = (deviations / deviations[1]) ** 2
    best = xp.clip(xp.nan_to_num((plain + own - residual) / (2 * own)), 0.0, 1.0)
    hits = xp.minimum(xp.sum(payoff != payoff.min()), xp.sum(payoff != payoff.max()))
    # A control that works is not trimmed for one wild path.
    weight = xp.where((residual > plain / 2) & (hits >= _JUDGING_HITS), best, 1.0)
    return xp.where(xp.isfinite(deviations[2]), weight, 0.0)


def average(
    key: Array, chain: Chain, control: Control, paths: int, mesh: Mesh | None, samples: bool = False
) -> Estimate:
    """Called from plain Python without a mesh, it shares the blocks among a CPU's cores."""
    block = block_size(chain, control.method, mesh)
    if control.method.is_sobol:
        paths = -(-paths // SCRAMBLES) * SCRAMBLES
    block = min(block, 2 ** (paths - 1).bit_length() if control.method.is_sobol else paths)
    # Processes must all make the same calls, so they cannot size them by their own clocks.
    if is_tracing() or (mesh is not None and mesh.is_multi_process):
        return _average(key, chain, control, paths, block, mesh, samples)

    parts = _in_short_calls(key, chain, control, paths, block, mesh, samples)
    with np.errstate(all="ignore"):
        tallies = [
            jax.tree.map(lambda x, device=device: np.asarray(x[device], np.float64), tally)
            for tally, _ in parts
            for device in range(devices.count(mesh))
        ]
        kept = np.concatenate([x for _, each in parts for x in each], axis=-1) if samples else None
        result = _summary(chain, functools.reduce(Tally.merge, tallies), kept, paths)
        dtype = chain.task.x0.dtype
        result = jax.tree.map(lambda x: np.asarray(x, bool if x.dtype == bool else dtype), result)
    return devices.put(result, mesh)


def _in_short_calls(
    key: Array, chain: Chain, control: Control, paths: int, block: int, mesh: Any, samples: bool
) -> list[tuple[Tally, list[np.ndarray]]]:
    """Runs the blocks as jobs, and returns each job's tallies by device and any summands in order.

    Nothing can interrupt a call of compiled code, so a job is a series of short calls, each of
    which carries on with the tallies of the last.
    """
    count, work = -(-paths // (block * devices.count(mesh))), block * chain.grid.capacity
    # The jobs do not depend on the number of cores, so neither does the rounding.
    least = _JOB_WORK // (work * chain.task.size) if mesh is None else count
    rounds = min(max(-(-count // _MAX_JOBS), least, 1), count)
    jobs = [range(i, min(i + rounds, count)) for i in range(0, count, rounds)]
    kept, strikes = min(rounds, _MAX_KEPT_ROUNDS) * samples, np.shape(chain.task.strike)
    empty = averaging.empty_tally(control, (devices.count(mesh), *strikes), np)
    empty = jax.tree.map(lambda x: x.astype(chain.task.x0.dtype), empty)
    inputs, none = devices.put((key, chain, control), mesh), _blocks(paths, block, 0, 0)
    program = ahead_of_time(_resume, *inputs, none, empty, block=block, kept=kept, mesh=mesh)
    # The rounds in a call, which all jobs share. Only a clock can tell what users' code costs.
    size = 1

    def run(job: range) -> tuple[Tally, list[np.ndarray]]:
        nonlocal size
        tallies, summands = empty, []
        while job:
            workers.stop_if_cancelled()
            number, started = min(size, len(job), kept or len(job)), time.perf_counter()
            blocks, job = _blocks(paths, block, job.start, number), job[number:]
            tallies, new = jax.device_get(program(*inputs, blocks, tallies))
            size = _rounds_in_a_call(number, time.perf_counter() - started)
            if samples:
                summands.append(np.moveaxis(new[..., :number, :], 0, -2).reshape(*strikes, -1))
        return tallies, summands

    return workers.run_all(run, jobs, mesh)


def _rounds_in_a_call(rounds: int, seconds: float) -> int:
    """How many rounds the next call should run, given that `rounds` of them took `seconds`."""
    return max(int(rounds * _CALL_SECONDS / max(seconds, 1e-6)), 1)


def _resume(
    key: Array,
    chain: Chain,
    control: Control,
    blocks: Blocks,
    tallies: Tally,
    block: int,
    **how: Any,
) -> tuple[Tally, Array | None]:
    return averaging.resume(chain, control, _source(key, control, block), blocks, tallies, **how)


@compiled("paths", "block", "mesh", "samples")
def _average(
    key: Array, chain: Chain, control: Control, paths: int, block: int, mesh: Any, samples: bool
) -> Estimate:
    rounds = -(-paths // (block * devices.count(mesh)))
    source, blocks = _source(key, control, block), _blocks(paths, block, 0, rounds)
    found = averaging.run(chain, control, source, blocks, rounds=rounds, mesh=mesh, samples=samples)
    return _summary(chain, *found, paths)


def _blocks(paths: int, block: int, first: int, number: int) -> Blocks:
    return Blocks(*np.array([*divmod(paths, block), first, number], np.int32))


def _source(key: Array, control: Control, block: int) -> Source:
    source = Threefry.of(key, Phase.TESTING, block)
    return Sobol.of(source) if control.method.is_sobol else source


def _summary(chain: Chain, tally: Tally, summands: Any, paths: int) -> Estimate:
    xp = namespace(tally)
    valid = xp.asarray(chain.task.valid) & xp.asarray(chain.grid.valid)
    samples = None if summands is None else summands[..., :paths]
    return summarise(tally.moments, tally.nonfinite, valid, samples, paths)

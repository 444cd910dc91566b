"""The two phases, compiled. Their inputs have been checked."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import averaging
from srcv_jax._engine.control import Control
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.results import Estimate, summarise
from srcv_jax._noise.laws import Law
from srcv_jax._noise.source import Stream
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.tilt import Tilt
from srcv_jax._paths.training import Training
from srcv_jax._problem.grid import make_grid
from srcv_jax._problem.task import Task

_TRAINING, _VALIDATION, _TESTING = range(3)
_VALIDATION_PATHS = 2048

Split = tuple[Array, Array] | None


def _chain(task: Task, settings: Plan | Control, split: Split) -> Chain:
    return Chain(task, make_grid(task.maturity, task.dates, settings.steps, split), settings.scheme)


def block_size(task: Task, settings: Plan | Control, mesh: Mesh | None) -> int:
    law = Law(settings.scheme.noise, task.sde.m)
    return devices.block_size(settings.method.width(law, task.size), mesh)


@functools.partial(jax.jit, static_argnames=("plan", "mesh"))
@jax.default_matmul_precision("highest")
def train(key: Array, task: Task, plan: Plan, mesh: Mesh | None, split: Split = None) -> Control:
    """Fits a control. `split` is that of `make_grid`."""
    chain = _chain(task, plan, split)
    training = Training(chain, Stream.of(key, _TRAINING, plan.train_paths), mesh)
    parameters = plan.method.train(training)
    control = Control(
        parameters, jnp.ones(()), plan.method, plan.scheme, plan.steps, task.dimensions
    )
    # With a `split`, the caller judges the control by `test_blocks`, which saves compiling this.
    if plan.method.guarded and split is None:
        fresh = Stream.of(key, _VALIDATION, _VALIDATION_PATHS)
        _, tally = averaging.tally_block(
            *jax.lax.stop_gradient((chain, control)), fresh, fresh.paths
        )
        control = dataclasses.replace(control, weight=tally.supported_weight())
    return devices.replicate(control, mesh)


@functools.partial(jax.jit, static_argnames=("paths", "mesh", "samples"))
@jax.default_matmul_precision("highest")
def test(
    key: Array, task: Task, control: Control, paths: int, mesh: Mesh | None, samples: bool = False
) -> Estimate:
    chain = _chain(task, control, None)
    stream = Stream.of(key, _TESTING, min(block_size(task, control, mesh), paths))
    blocks, remainder = divmod(paths, stream.paths)
    tally, summands = averaging.run(
        chain, control, stream, blocks=blocks, remainder=remainder, mesh=mesh, samples=samples
    )
    return summarise(tally.moments, tally.nonfinite, task.valid & chain.grid.valid, summands, paths)


@functools.partial(jax.jit, static_argnames="mesh")
@jax.default_matmul_precision("highest")
def test_blocks(
    key: Array,
    task: Task,
    control: Control,
    mesh: Mesh | None,
    split: Split,
    tilt: Tilt | None,
    first: Any,
    blocks: Any,
) -> averaging.Tally:
    """Tallies a range of blocks. One compilation serves every range and every `split`."""
    stream = Stream.of(key, _TESTING, block_size(task, control, mesh))
    chain = _chain(task, control, split)
    return averaging.run(chain, control, stream, first=first, blocks=blocks, mesh=mesh, tilt=tilt)[
        0
    ]

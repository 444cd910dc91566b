"""The two phases, compiled. Their inputs have been checked."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from srcv_jax._engine import averaging
from srcv_jax._engine.control import Control
from srcv_jax._engine.plan import Plan
from srcv_jax._engine.results import Estimate, summarise
from srcv_jax._engine.tally import Tally
from srcv_jax._noise.source import Phase
from srcv_jax._noise.threefry import Threefry
from srcv_jax._paths import devices
from srcv_jax._paths.chain import Chain
from srcv_jax._paths.tilt import Tilt
from srcv_jax._paths.training import Training
from srcv_jax._problem.grid import make_grid
from srcv_jax._problem.task import Task
from srcv_jax._tracing.compiling import compiled

Split = tuple[Array, Array] | None


def _chain(task: Task, settings: Plan | Control, split: Split) -> Chain:
    return Chain(task, make_grid(task.maturity, task.dates, settings.steps, split), settings.scheme)


def block_size(task: Task, settings: Plan | Control, mesh: Mesh | None) -> int:
    law = settings.scheme.law(task.sde.m)
    return devices.block_size(settings.method.width(law, task.size), mesh)


def train(key: Array, task: Task, plan: Plan, mesh: Mesh | None, split: Split = None) -> Control:
    """Fits a control and, for a guarded method, weighs it on one block of fresh paths.

    `split` is that of `make_grid`.
    """
    control = _train(key, task, plan, mesh, split)
    if not plan.method.guarded:
        return control
    frozen = jax.lax.stop_gradient((task, control))
    tally = tally_blocks(key, int(Phase.VALIDATION), *frozen, mesh, split, None, 0, 1)
    return dataclasses.replace(control, weight=_supported_weight(tally))


_supported_weight = compiled()(Tally.supported_weight)


@compiled("plan", "mesh")
def _train(key: Array, task: Task, plan: Plan, mesh: Mesh | None, split: Split) -> Control:
    source = Threefry.of(key, Phase.TRAINING, plan.train_paths)
    parameters = plan.method.train(Training(_chain(task, plan, split), source, mesh))
    control = Control(
        parameters, jnp.ones(()), plan.method, plan.scheme, plan.steps, task.dimensions
    )
    return devices.replicate(control, mesh)


@compiled("paths", "mesh", "samples")
def average(
    key: Array, task: Task, control: Control, paths: int, mesh: Mesh | None, samples: bool = False
) -> Estimate:
    chain = _chain(task, control, None)
    source = Threefry.of(key, Phase.TESTING, min(block_size(task, control, mesh), paths))
    blocks, remainder = divmod(paths, source.paths)
    tally, summands = averaging.run(
        chain, control, source, blocks=blocks, remainder=remainder, mesh=mesh, samples=samples
    )
    return summarise(tally.moments, tally.nonfinite, task.valid & chain.grid.valid, summands, paths)


@compiled("mesh")
def tally_blocks(
    key: Array,
    phase: int,
    task: Task,
    control: Control,
    mesh: Mesh | None,
    split: Split,
    tilt: Tilt | None,
    first: Any,
    blocks: Any,
) -> Tally:
    """Tallies a range of blocks. One compilation serves every phase, range and `split`."""
    source = Threefry.of(key, phase, block_size(task, control, mesh))
    chain = _chain(task, control, split)
    return averaging.run(chain, control, source, first=first, blocks=blocks, mesh=mesh, tilt=tilt)[
        0
    ]

"""What autodiff computes on a device: the mean payoff of a block of paths, and its Jacobian.

The chain is built on the host, exactly as for a price. It is then *linked* to the named numbers:
each of its arrays keeps its value, and gets the derivatives of the code that made it from them.

Reverse mode gives only the sum of the paths' gradients. So each block holds the points of a single
scramble, and the scrambles' sums give the standard error.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from srcv_jax._engine.control import Control
from srcv_jax._engine.valuation import value_paths
from srcv_jax._noise.sobol import SCRAMBLES
from srcv_jax._noise.source import Source
from srcv_jax._paths.bridged import BridgedSampling
from srcv_jax._paths.chain import Chain
from srcv_jax._problem.definition import is_float
from srcv_jax._problem.lowering import renumbered
from srcv_jax._problem.task import Task
from srcv_jax._running.blocks import Integrand
from srcv_jax._running.tally import Measurements
from srcv_jax._sensitivities.autodiff.entries import Entries
from srcv_jax._solving.summands import PathValues
from srcv_jax._tracing.capture import capture
from srcv_jax._tracing.jaxprs import is_traced
from srcv_jax._tracing.kernels import with_slopes_of
from srcv_jax._tracing.program import Function
from srcv_jax._tracing.tree import node, static

# The rows of a block's tally: the mean weight, each output's weighted mean distance from its
# centre, and then the Jacobian of those distances, row by row.
MEANS = "means"
# Whether each of those was other than zero.
NONZERO = "nonzero"


def links_of(entries: Entries) -> Function:
    """Traces the map from amounts added to the entries, to the arrays of the task that they reach.

    Its result holds each array under its pytree path in the task.
    """
    numbers = entries.numbers
    shapes = {path: np.shape(x) for path, x in _by_path(numbers.task).items() if is_float(x)}

    def arrays(amounts: Array) -> dict[str, Array]:
        move = entries.move(amounts)
        values = {name: numbers.values[name].astype(x.dtype) + x for name, x in move.items()}
        found = _by_path(renumbered(numbers.task, numbers.rebuild(values)))
        return {k: x for k, x in found.items() if is_traced(x) and x.shape == shapes.get(k)}

    return capture(arrays, entries.origin.amounts.astype(numbers.task.x0.dtype))


def linked_task(task: Task, links: Function, amounts: Array) -> Task:
    """Returns a task of the same values, with derivatives by the `amounts` that led to it."""
    arrays = links(amounts)

    def linked(path: Any, leaf: Any) -> Any:
        source = arrays.get(jax.tree_util.keystr(path))
        return leaf if source is None else with_slopes_of(source, leaf)

    return jax.tree.map_with_path(linked, task)


@node
class Slopes(Integrand):
    """One compilation of this serves every grid of one capacity, and every bump of the numbers."""

    chain: Chain
    control: Control | None
    sampling: BridgedSampling
    centres: Any  # (outputs,): a guess at each price, as in `Summands`.
    links: Function
    amounts: Any  # (entries,): what has been added to the entries to make this chain.
    moves_maturity: bool = static()

    def measure(self, source: Source) -> Measurements:
        scramble = source.scramble  # type: ignore[attr-defined]
        sampling = self.sampling.of_one_scramble(scramble)

        def means(amounts: Array) -> tuple[Array, tuple[Array, PathValues]]:
            paths, log_weight = self._values(self._linked(amounts), sampling, source)
            paid = paths.payoff if paths.control is None else paths.payoff - paths.control
            weights = jnp.exp(log_weight)
            distances = jnp.mean((paid - self.centres[:, None]) * weights[None], axis=1)
            return distances, (jnp.append(weights.mean(), distances), paths)

        if is_forward(len(self.amounts), len(self.centres)):
            jacobian, (values, paths) = jax.jacfwd(means, has_aux=True)(self.amounts)
        else:
            distances, pull, (values, paths) = jax.vjp(means, self.amounts, has_aux=True)
            basis = jnp.eye(len(distances), dtype=distances.dtype)
            # XLA is slower for a `vmap` over a single output than for none.
            (jacobian,) = pull(basis[0]) if len(basis) == 1 else jax.vmap(pull)(basis)
        rows = jnp.append(values, jacobian)[:, None]
        own = jnp.where((jnp.arange(SCRAMBLES, dtype=scramble.dtype) == scramble)[None], rows, 0.0)
        return Measurements({MEANS: own, NONZERO: own != 0}, groups=SCRAMBLES, kept=paths)

    def _linked(self, amounts: Array) -> Chain:
        chain = jax.tree.map(jnp.asarray, self.chain)
        task, grid = linked_task(chain.task, self.links, amounts), chain.grid
        if self.moves_maturity:
            grid = grid.following(task.maturity, has_dates=task.dates is not None)
        features = tuple(feature.on_grid(task, grid) for feature in task.features)
        return dataclasses.replace(
            chain, task=dataclasses.replace(task, features=features), grid=grid
        )

    def _values(
        self, chain: Chain, sampling: BridgedSampling, source: Source
    ) -> tuple[PathValues, Array]:
        """Returns the paths, and the logarithms of their weights with any derivatives of those."""
        values, ending = value_paths(sampling.driver(chain, source), self.control)
        noise, log_weight = ending.notes["coarse"], ending.log_weight
        # The likelihood ratio of a shift s, at the shifted noise y, is exp(|s|² / 2 − s · y).
        shift = sampling.offset.astype(float)
        log_weight += shift @ shift / 2 - shift @ noise.astype(float)
        notes = {"coarse": noise, "state": ending.state.array}
        notes["outcomes"] = ending.notes.get("outcomes", jnp.zeros(len(log_weight)))
        paths = PathValues(values.averaged, values.control, {}, log_weight, ending.faults, notes)
        return paths, log_weight if ending.score is None else log_weight + ending.score


def is_forward(entries: int, outputs: int) -> bool:
    """Whether forward mode, with a pass for each entry, beats a reverse pass for each output."""
    return entries < outputs


def _by_path(task: Task) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(task)}

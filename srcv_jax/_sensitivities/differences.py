"""Finite differences of the price, of any width, inside the problem's domain.

A derivative is that of the polynomial through seven prices on a line. The polynomial's two highest
terms are the *checks*: they are counted as if they were errors in those prices. That far overstates
the bias where the price is smooth, and about covers it where a kink or a break is within reach.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from srcv_jax._problem.task import Task
from srcv_jax._sensitivities.numbers import Move, Numbers
from srcv_jax._solving.stencil import POINTS, Line, Stencil
from srcv_jax._tracing import roughness
from srcv_jax._tracing.compiling import compiled
from srcv_jax.schemes._dynamics import Dynamics

# The points of a line, in widths. They have no common divisor, or a price that is periodic in the
# number could take one value at them all and pass for flat. The central points are in the ratios
# 1 : 1.755 : 2.570, whose fractional parts are the first point of the R₂ low-discrepancy sequence.
_CENTRAL = np.array([0.0, -1.1674, 1.1674, -2.0487, 2.0487, -3, 3])
# One-sided points are Chebyshev's. They crowd toward the ends, or they would magnify the noise.
_ONE_SIDED = 1.5 * (1 - np.cos(np.linspace(0, np.pi, POINTS)))
_NODES = {0: _CENTRAL, 1: _ONE_SIDED, -1: -_ONE_SIDED}
# For each order: how many times as large as the estimate's the weights of the two checks are. The
# fifth power is no part of a central second difference, and is there for a break in gamma itself.
_CHECKS = {1: [[2.0], [2.0]], 2: [[0.6], [2.0]]}
# The first width for a coordinate of x0 is this share of its spread by the first date.
_OF_THE_SPREAD = 0.3
# For any other number it is this share of that number,
_OF_THE_NUMBER = 1 / 8
# or this much if the number is zero.
_AT_ZERO = 0.1
# A width is at least this many roundings of its number.
_LEAST_ROUNDINGS = 64
# The nodes are rounded to this many bits of the width, so that float32 can hold them.
_NODE_BITS = 16
# At this share of its width a move of a break in time still shows in float32.
_TINY_SHARE = 1e-3
# Gauss's rule, for averaging along a bump of x0 the noise that would move x as far.
_ABSCISSAE, _QUADRATURE = np.polynomial.legendre.leggauss(5)


@dataclasses.dataclass(frozen=True, eq=False)
class Difference:
    """A sum of multiples of the derivatives, of one `order`, along some moves."""

    numbers: Numbers
    order: int
    terms: list[tuple[float, Move]]
    prices: np.ndarray  # A guess at each output's price.
    spread: float  # See `Stencil.spread`.

    @property
    def power(self) -> int:
        """The power of the width by which the checks fall, where the price is smooth."""
        return POINTS - 2 - self.order

    @property
    def size(self) -> float:
        """The size of the numbers that it moves, in units of the move."""
        values, move = self.numbers.values, self.terms[0][1]
        sizes = [np.abs(values[name][x != 0] / x[x != 0]) for name, x in move.items()]
        joined = np.concatenate(sizes)
        return float(joined.max(where=np.isfinite(joined), initial=0))

    @property
    def least_width(self) -> float:
        return _LEAST_ROUNDINGS * float(np.spacing(self.numbers.task.x0.dtype.type(self.size)))

    @property
    def may_jump(self) -> bool:
        """Whether a path's payoff, or for gamma its slope, may be discontinuous along the moves."""
        task = self.numbers.task
        functions = task.final, task.update, *task.coefficients, *task.dated_functions
        is_plain = self.order == 1 and all(each.allows_averaged_last_step for each in task.features)
        return (
            not is_plain or bool(task.events) or any(roughness.has_jumps(f) for f in functions if f)
        )

    def first_width(self) -> float:
        task, move = self.numbers.task, self.terms[0][1]
        if move.keys() == {"x0"}:
            sigma = _diffusions(task, self.numbers.first_edge, task.x0[None])[0]
            spreads = np.linalg.norm(sigma, axis=1) * math.sqrt(self.numbers.first_edge)
            moved = move["x0"] != 0
            if 0 < (spread := np.min(spreads[moved] / np.abs(move["x0"][moved]))) < math.inf:
                return _OF_THE_SPREAD * float(spread)
        return _OF_THE_NUMBER * self.size or _AT_ZERO

    def is_on_a_break(self, width: float) -> bool:
        """Whether even a tiny share of this width changes the order of the times in the grid."""
        tiny = max(_TINY_SHARE * width, self.least_width)
        moves = (
            {name: side * tiny * x for name, x in move.items()}
            for _, move in self.terms
            for side in (1, -1)
        )
        return any(map(self.numbers.reorders_times, moves))

    def stencils(self, width: float) -> Iterator[tuple[float, int, Stencil]]:
        """Yields the stencils that stay in the domain, best first, with their widths and sides."""
        for each, side in ((width, 0), (width / 2, 0), (width / 4, 0), (width, 1), (width, -1)):
            if (stencil := self.stencil(each, side)) is not None:
                yield each, side, stencil

    def stencil(self, width: float, side: int) -> Stencil | None:
        """Returns the stencil, central if `side` is 0, or None if it leaves the domain."""
        width, rounding = max(width, self.least_width), self.least_width / _LEAST_ROUNDINGS
        # On this mesh the nodes suffer no rounding, even if a bump doubles the number.
        mesh = max(2 * rounding, 2.0 ** math.floor(math.log2(width) - _NODE_BITS))
        lines, nodes = [], mesh * np.round(width / mesh * _NODES[side])
        for coefficient, move in self.terms:
            points: list[Any] = []
            # The furthest are the likeliest to be refused.
            for node in nodes[:0:-1]:
                points.append(self.numbers.moved({name: node * x for name, x in move.items()}))
                if points[-1] is None:
                    return None
            tasks, edges = zip((self.numbers.task, self.numbers.edges), *points[::-1], strict=True)
            weights = coefficient * _weights(nodes / width, self.order) / width**self.order
            lines.append(Line(list(tasks), list(edges), weights))
        return Stencil(lines, self.prices, self.numbers.first_edge, self.spread)

    def offset(self, stencil: Stencil) -> Stencil | None:
        """Adds, to a stencil that moves x0, noise that takes each path back by the first date.

        The difference then falls on the likelihood ratio, whose noise does not grow as the width
        shrinks. Whatever the noise fails to undo is still differenced, so it needs no accuracy.
        """
        task, lines = self.numbers.task, []
        if self.terms[0][1].keys() != {"x0"} or not self.numbers.first_edge > 0:
            return None
        for line in stencil.lines:
            moves = np.array([each.x0 for each in line.tasks], float) - task.x0
            lines.append(line._replace(offsets=offsets_for(self.numbers, moves)))
        return dataclasses.replace(stencil, lines=lines)


def offsets_for(numbers: Numbers, moves: np.ndarray) -> np.ndarray:
    """Returns moves of the Brownian motions that undo these `moves` of x0 by the first date.

    Both have a first axis of up to `POINTS` entries.
    """
    task = numbers.task
    states = task.x0 + moves[:, None] * (1 + _ABSCISSAE[:, None]) / 2
    sigma = _diffusions(task, numbers.first_edge, states.reshape(-1, task.d))
    inverses = np.linalg.pinv(sigma, 1e-6).reshape(*states.shape[:2], -1, task.d)
    return -np.einsum("q,pqmd,pd->pm", _QUADRATURE / 2, inverses, moves)


def _weights(nodes: np.ndarray, order: int) -> np.ndarray:
    """Returns the weights of a `Line`, for a width of 1."""
    powers = np.vander(nodes, increasing=True)
    estimate = math.factorial(order) * np.linalg.inv(powers)[order]
    highest = np.linalg.qr(powers)[0].T[-2:]
    weights = np.vstack([estimate, np.linalg.norm(estimate) * highest * _CHECKS[order]])
    weights[:, 0] = 0
    return weights


def _diffusions(task: Task, horizon: float, states: Any) -> np.ndarray:
    """Returns σ at each state, of shape (states, d, m), with 0 for what is not finite."""
    padded = np.resize(states, (POINTS * len(_ABSCISSAE), task.d)).astype(task.x0.dtype)
    sigma = np.asarray(_matrices(task.sde, task.x0.dtype.type(horizon / 2), padded), float)
    return np.nan_to_num(sigma[: len(states)], posinf=0, neginf=0)


@compiled()
def _matrices(sde: Dynamics, t: Any, states: Any) -> Array:
    return jax.vmap(sde.matrix, (None, 0))(t, states)

"""Measures the work of a program by counting its operations, which no machine or load can change.

`solve` compares the cost of its options, and one key must give one answer everywhere, so it cannot
use a clock. An *operation* here is one element of the result of one arithmetic primitive.

A loop of traced length, or a branch that is seldom taken, is written inside `repeated(name)`. Its
operations are counted once under that name, and whoever knows how often it runs supplies the
number later.
"""

import collections
import contextlib
import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import jax

from srcv_jax._tracing import jaxprs

_PREFIX = "repeated_"
# These only relabel or repeat values, and XLA fuses them away.
_FREE = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "stop_gradient", "copy", "iota", "unstack"}
)


@dataclasses.dataclass(frozen=True)
class Operations:
    """A program's operations, under the names of the loops that they are nested in."""

    counts: Mapping[tuple[str, ...], float]

    def total(self, repeats: Mapping[str, float]) -> float:
        """Returns their number, if each loop runs as often as `repeats` says, or else once."""
        return sum(
            count * math.prod(repeats.get(name, 1.0) for name in names)
            for names, count in self.counts.items()
        )


def repeated(name: str) -> contextlib.AbstractContextManager[Any]:
    """Names the loop or the branch that is traced inside this context."""
    return jax.named_scope(_PREFIX + name)


def count_operations(jaxpr: Any) -> Operations:
    return Operations(_count(jaxpr))


def _count(jaxpr: Any) -> dict[tuple[str, ...], float]:
    counts = collections.defaultdict[tuple[str, ...], float](float)
    for equation in jaxprs.closed(jaxpr).jaxpr.eqns:
        primitive, bodies = equation.primitive.name, list(map(_count, jaxprs.bodies(equation)))
        if equation.outvars and not bodies and primitive not in _FREE:
            is_reduction = primitive.startswith(("reduce", "arg"))
            counts[()] += (equation.invars if is_reduction else equation.outvars)[0].aval.size
        if primitive == "cond":
            bodies = [max(bodies, key=lambda body: sum(body.values()))]
        names = _names(equation) if primitive in ("while", "scan", "cond") else ()
        length = equation.params["length"] if primitive == "scan" and not names else 1
        for body in bodies:
            for inner, count in body.items():
                counts[*names, *inner] += length * count
    return counts


def _names(equation: Any) -> tuple[str, ...]:
    return tuple(re.findall(_PREFIX + r"(\w+)", str(equation.source_info.name_stack)))

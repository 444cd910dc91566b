"""Bounds what a traced function can return over whole ranges of its arguments.

`_solving/growth.py` needs to know whether a payoff is bounded, or linear in the spot far from the
strike. Evaluating it at a few points cannot prove that, but interval arithmetic can: it runs the
function's code on intervals in place of numbers, and each result encloses every value that the code
could take. One argument may also be kept as a symbolic variable s, so that a result is known to lie
in `slope · s + [low, high]`.

A primitive that has no rule here is assumed to return anything, so an enclosure is often too wide.
It is never too narrow in real arithmetic, at the arguments where nothing in the code is NaN.
Rounding and the overflow of integers are not modelled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from srcv_jax._tracing.program import Function, Instruction
from srcv_jax._tracing.split_rules import RULES


class Enclosure(NamedTuple):
    """The values that lie between `slope · s + low` and `slope · s + high`, entry by entry.

    The three fields broadcast to the shape of the array that is enclosed. Booleans count as 0 and
    1.
    """

    low: Any
    high: Any
    slope: Any = 0.0

    @property
    def is_point(self) -> Any:
        """Returns, for each entry, whether the enclosure holds a single number."""
        return (self.low == self.high) & (self.slope == 0)

    @property
    def magnitude(self) -> Any:
        """Returns each entry's largest absolute value. It is valid only where the slope is 0."""
        return np.maximum(np.abs(self.low), np.abs(self.high))


def enclose(function: Function, *args: Any, span: tuple[float, float] = (0.0, 0.0)) -> Enclosure:
    """Returns an enclosure of the result of `function`, which must return one array.

    Args:
        args: an array or an `Enclosure` for each argument.
        span: the range of the variable s. It must be given if any argument has a slope.
    """
    with np.errstate(all="ignore"):
        results = function.run(args, functools.partial(_apply, _Arithmetic(span)))
    return _enclosure(results[0])


def _enclosure(value: Any) -> Enclosure:
    """Returns an array or an `Enclosure` as an `Enclosure` of float64 arrays of one shape."""
    parts = value if isinstance(value, Enclosure) else (value, value, 0.0)
    return Enclosure(*np.broadcast_arrays(*(np.asarray(part, np.float64) for part in parts)))


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _apply(arithmetic: "_Arithmetic", instruction: Instruction, *operands: Any) -> list[Enclosure]:
    """Returns an enclosure of each result of one instruction, the widest if nothing is known."""
    found = None
    if all(_is_real(x.dtype) for x in (*instruction.operands, *instruction.results)):
        found = arithmetic.apply(instruction, list(map(_enclosure, operands)))
    results = []
    for i, result in enumerate(instruction.results):
        widest = (0.0, 1.0) if result.dtype == bool else (-np.inf, np.inf)
        parts = Enclosure(*widest) if found is None else _widened(*found[i])
        results.append(Enclosure(*(np.broadcast_to(part, result.shape) for part in parts)))
    return results


def _widened(low: Any, high: Any, slope: Any = 0.0) -> Enclosure:
    """Returns the enclosure with any end that is NaN, such as ∞ − ∞, moved out to infinity."""
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Enclosure(low, high, slope)


def _times(a: Any, b: Any) -> Any:
    """Returns a · b, where zero times infinity is zero since an infinite end is never reached."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _choose(first: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    """Returns `a` in the entries where `first` is true, and `b` in the others."""
    return Enclosure(*(np.where(first, x, y) for x, y in zip(a, b, strict=True)))


def _add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(a.low + b.low, a.high + b.high, a.slope + b.slope)


def _negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.high, -a.low, -a.slope)


# Primitives that only move entries about, and so apply to each field of an enclosure separately.
_REARRANGING = (
    *("broadcast_in_dim", "concatenate", "reshape", "rev"),
    *("slice", "squeeze", "stack", "transpose"),
)
# Primitives that return their operand's value.
_IDENTITIES = ("copy", "name", "stop_gradient")
# Nondecreasing functions, which map the ends of an interval to the ends of its image.
_NONDECREASING: dict[str, Callable[[Any], Any]] = {
    "atan": np.arctan,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "sign": np.sign,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
}
# Functions that are enclosed by their whole range, unless their operand is a single point.
_BOUNDED = {"cos": (-1.0, 1.0), "sin": (-1.0, 1.0), "erf": (-1.0, 1.0), "erfc": (0.0, 2.0)}


class _Arithmetic(NamedTuple):
    """The rules of interval arithmetic, for a variable s that ranges over `span`."""

    span: tuple[float, float]

    def apply(self, instruction: Instruction, xs: list[Enclosure]) -> list[Enclosure] | None:
        """Returns an enclosure of each result, or None if nothing is known of them.

        A primitive without a rule is simply evaluated if its operands are all single points, unless
        it has inner code or side effects.
        """
        if (found := self._by_rule(instruction, xs)) is not None:
            return [found]
        if instruction.bodies or instruction.equation.effects:
            return None
        if not all(x.is_point.all() for x in xs):
            return None
        points = (x.low.astype(y.dtype) for x, y in zip(xs, instruction.operands, strict=True))
        return list(map(_enclosure, instruction.bind(*points)))

    def _by_rule(self, instruction: Instruction, xs: list[Enclosure]) -> Enclosure | None:
        """Returns an enclosure of the instruction's one result, or None if no rule applies."""
        name, params = instruction.name, instruction.params
        if name in _REARRANGING:
            parts = (RULES[name](instruction, *each) for each in zip(*xs, strict=True))
            return Enclosure(*(part.reshape(instruction.results[0].shape) for part in parts))
        if name in _NONDECREASING:
            low, high = map(_NONDECREASING[name], self.flat(xs[0])[:2])
            return Enclosure(low, np.where(np.isnan(low), np.nan, high))
        if name in _BOUNDED and not xs[0].is_point.all():
            return Enclosure(*_BOUNDED[name])
        is_logic = instruction.results[0].dtype == bool if instruction.results else False
        match name:
            case _ if name in _IDENTITIES:
                return xs[0]
            case "convert_element_type":
                exact = jnp.issubdtype(params["new_dtype"], jnp.floating)
                return xs[0] if exact or instruction.operands[0].dtype == bool else None
            case "add" | "add_any":
                return _add(*xs)
            case "sub":
                return _add(xs[0], _negative(xs[1]))
            case "neg":
                return _negative(xs[0])
            case "mul":
                return self.product(*xs)
            case "div" if jnp.issubdtype(instruction.results[0].dtype, jnp.floating):
                return self.product(xs[0], self.power(xs[1], -1))
            case "square" | "integer_pow":
                return self.power(xs[0], params.get("y", 2))
            case "pow" if xs[1].is_point.all():
                return self.power(xs[0], xs[1].low)
            case "max":
                return self.larger(*xs)
            case "min":
                return self.smaller(*xs)
            case "abs":
                low, high, slope = self.larger(xs[0], _negative(xs[0]))
                return Enclosure(np.where(slope == 0, np.maximum(low, 0), low), high, slope)
            case "gt" | "ge" | "lt" | "le":
                a, b = xs if name[0] == "g" else xs[::-1]
                gap = self.flat(_add(a, _negative(b)))
                holds = np.greater if name[1] == "t" else np.greater_equal
                return Enclosure(holds(gap.low, 0) * 1.0, holds(gap.high, 0) * 1.0)
            case "and" if is_logic:
                return self.smaller(*xs)
            case "or" if is_logic:
                return self.larger(*xs)
            case "not" if is_logic:
                return Enclosure(1 - xs[0].high, 1 - xs[0].low)
            case "select_n" if len(xs) == 3:
                which, off, on = xs
                return _choose(which.low > 0, on, _choose(which.high < 1, off, self.hull(off, on)))
            case "reduce_sum" | "reduce_prod" | "reduce_max" | "reduce_min":
                rules = {"sum": _add, "prod": self.product, "max": self.larger, "min": self.smaller}
                return _reduced(rules[name.removeprefix("reduce_")], xs[0], params["axes"])
            case "dot_general" if params["dimension_numbers"] == (((0,), (0,)), ((), ())):
                vectors = xs[0].low.ndim == xs[1].low.ndim == 1
                return _reduced(_add, self.product(*xs), (0,)) if vectors else None
            case "dynamic_slice" if all(x.is_point for x in xs[1:]):
                shape = instruction.results[0].shape
                first = np.clip([x.low for x in xs[1:]], 0, np.subtract(xs[0].low.shape, shape))
                index = tuple(map(slice, first.astype(int), first.astype(int) + shape))
                return Enclosure(*(part[index] for part in xs[0]))
            case "gather" if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
                return None
            case "dynamic_slice" | "gather" | "jit":
                # Whatever the index, the result lies within the range of the table. The only `jit`
                # that tracing does not inline is `jnp.interp`, whose table is its third operand.
                table = self.flat(xs[2 if name == "jit" else 0])
                return Enclosure(table.low.min(), table.high.max())
        return None

    def flat(self, x: Enclosure) -> Enclosure:
        """Returns a plain interval, of slope 0, that holds `x` for every s in the span."""
        ends = [_times(x.slope, end) for end in self.span]
        return _widened(x.low + np.minimum(*ends), x.high + np.maximum(*ends))

    def hull(self, a: Enclosure, b: Enclosure) -> Enclosure:
        """Returns an enclosure of both `a` and `b`, which keeps their slope where they share it."""
        alike = a.slope == b.slope
        a, b = (_choose(alike, x, self.flat(x)) for x in (a, b))
        return Enclosure(np.minimum(a.low, b.low), np.maximum(a.high, b.high), a.slope)

    def larger(self, a: Enclosure, b: Enclosure) -> Enclosure:
        """Returns an enclosure of max(a, b), which keeps a slope where one is always the larger."""
        gap, x, y = self.flat(_add(a, _negative(b))), self.flat(a), self.flat(b)
        either = Enclosure(np.maximum(x.low, y.low), np.maximum(x.high, y.high))
        return _choose(gap.low >= 0, a, _choose(gap.high <= 0, b, either))

    def smaller(self, a: Enclosure, b: Enclosure) -> Enclosure:
        return _negative(self.larger(_negative(a), _negative(b)))

    def product(self, a: Enclosure, b: Enclosure) -> Enclosure:
        """Returns an enclosure of a · b, which keeps a slope only where one factor is a point."""
        x, y = _choose(b.is_point, a, self.flat(a)), _choose(a.is_point, b, self.flat(b))
        corners = np.broadcast_arrays(*(_times(u, v) for u in x[:2] for v in y[:2]))
        slope = _times(x.slope, y.low) + _times(y.slope, x.low)
        return Enclosure(np.min(corners, axis=0), np.max(corners, axis=0), slope)

    def power(self, x: Enclosure, exponent: Any) -> Enclosure:
        """Returns an enclosure of `x` to a constant power, without a slope.

        A power is monotone on each side of zero, so its extremes are at zero or at the ends.
        """
        low, high, _ = self.flat(x)
        # Zero is approached from below as −0.0, so that 1 / x goes to −∞ on that side.
        below, above = np.where(low < 0, np.minimum(high, -0.0), low), np.clip(0.0, low, high)
        values = np.broadcast_arrays(*(y**exponent for y in (low, below, above, high)))
        return Enclosure(np.min(values, axis=0), np.max(values, axis=0))


def _reduced(combine: Callable[..., Enclosure], x: Enclosure, axes: Any) -> Enclosure | None:
    """Returns `x` reduced over `axes` by the binary rule `combine`, or None if `x` is empty."""
    if not x.low.size:
        return None
    parts = [np.moveaxis(part, axes, range(len(axes))) for part in np.broadcast_arrays(*x)]
    rows = (part.reshape(-1, *part.shape[len(axes) :]) for part in parts)
    return functools.reduce(combine, map(Enclosure, *rows))

"""Logarithms and powers that a CPU computes for several paths at once.

XLA's CPU code calls the C library for each power, and for each logarithm in float64. That is some
ten times slower than the arithmetic around it, and such functions are in most models' coefficients.
So a scheme's step uses the primitives here. Those are accurate to a few roundings, and give what
XLA's own do at zero, at infinity and outside their domains. Other devices keep XLA's code. So do
payoffs, which may compare a power with one that was worked out elsewhere, and need equal bits.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from srcv_jax._tracing.primitives import elementwise
from srcv_jax._tracing.program import Instruction, Program

# The series of artanh(s) / s needs this many terms for |s| ≤ 0.172, in each precision.
_TERMS = {np.dtype(np.float32): 5, np.dtype(np.float64): 10}
# A mantissa is taken between this and twice this, which centres its logarithm on 0.
_LEAST_MANTISSA = math.sqrt(0.5)


def vectorised(program: Program) -> Program:
    """Returns the program with the primitives of this module in place of XLA's slow ones."""
    instructions = (
        _Vectorised(each.equation, each.inputs, each.outputs) if _is_slow(each) else each
        for each in program.instructions
    )
    return dataclasses.replace(program, instructions=tuple(instructions))


def _is_slow(instruction: Instruction) -> bool:
    if instruction.name not in _PRIMITIVES:
        return False
    dtype, *others = {x.dtype for x in instruction.operands}
    return not others and (
        dtype == np.float64 or (dtype == np.float32 and instruction.name == "pow")
    )


class _Vectorised(Instruction):
    def bind(self, *operands: Any) -> list[Any]:
        if not any(map(np.ndim, operands)):  # One number for all the paths costs nothing.
            return super().bind(*operands)
        arrays = (jnp.asarray(x, self.results[0].dtype) for x in operands)
        return [_PRIMITIVES[self.name].bind(*jnp.broadcast_arrays(*arrays))]


def horner(coefficients: tuple[Any, ...], x: Array) -> Any:
    """Returns the polynomial with these coefficients, highest power first, at `x`."""
    return functools.reduce(lambda total, c: total * x + c, coefficients)


def _integers(dtype: Any) -> np.dtype:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def _split(x: Array) -> tuple[Array, Array]:
    """Returns e and f, such that a positive `x` is 2ᵉ (1 + f) and |f| is small."""
    integers, places = _integers(x.dtype), jnp.finfo(x.dtype).nmant
    bits = x.view(integers)
    exponent = (bits - np.array(_LEAST_MANTISSA, x.dtype).view(integers)) >> places
    return exponent.astype(np.int32).astype(x.dtype), (bits - (exponent << places)).view(
        x.dtype
    ) - 1


def _small_log1p(f: Array) -> Array:
    """Returns log(1 + f) for an f from `_split`, as 2 artanh(s) with s = f / (2 + f)."""
    s = f / (2 + f)
    terms = tuple(2 / (2 * k + 1) for k in reversed(range(1, _TERMS[f.dtype])))
    # The leading term 2s is written as f − s f, so that only a small part of it is rounded.
    return f - s * (f - s * s * horner(terms, s * s))


def _is_ordinary(x: Array) -> Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < np.inf)


def _with_special_cases(x: Array, log: Array) -> Array:
    """Returns `log` where `x` is positive and finite, and otherwise the logarithm of that `x`."""
    # XLA would take `abs(x) >= 0` to be true even of NaN.
    tiny = jnp.finfo(x.dtype).tiny
    special = jnp.where(x == np.inf, x, jnp.where(x > -tiny, -np.inf, np.nan))
    return jnp.where(_is_ordinary(x), log, special)


def _cpu_log(x: Array) -> Array:
    e, f = _split(x)
    return _with_special_cases(x, e * math.log(2) + _small_log1p(f))


def _cpu_log1p(x: Array) -> Array:
    e, f = _split(1 + x)
    return _with_special_cases(1 + x, e * math.log(2) + _small_log1p(jnp.where(e == 0, x, f)))


def _two_to(n: Array) -> Array:
    """Returns 2ⁿ exactly, for whole numbers within the range of their own dtype's exponents."""
    limits = jnp.finfo(n.dtype)
    biased = n.astype(np.int32).astype(_integers(n.dtype)) + (limits.maxexp - 1)
    return (biased << limits.nmant).view(n.dtype)


def _cpu_power(x: Array, y: Array) -> Array:
    """Returns xʸ as 2ⁿ exp(rest), where |x| = 2ᵉ (1 + f) and n is the whole number nearest to y e.

    The product y e may be large, so its rounding would cost digits. It is therefore taken in two
    parts. That of the leading bits of y is exact, since as many bits are cleared as e can have.
    """
    limits, size = jnp.finfo(x.dtype), jnp.abs(x)
    e, f = _split(size)
    leading = (y.view(_integers(x.dtype)) & -(1 << limits.nexp)).view(x.dtype)
    is_ordinary = _is_ordinary(size) & jnp.isfinite(y)
    n = jnp.clip(jnp.floor(leading * e + 0.5), limits.minexp, limits.maxexp - 1)
    n = jnp.where(is_ordinary, n, 0.0)
    rest = (leading * e - n + (y - leading) * e) * math.log(2) + y * _small_log1p(f)
    # If y is not finite, only the sign of log |x| matters, which is that of |x| − 1.
    rest = jnp.where(is_ordinary, rest, y * _with_special_cases(size, size - 1))
    power = jnp.where((y == 0) | (size == 1), 1.0, jnp.exp(rest) * _two_to(n))
    # A negative number has whole powers only.
    is_whole, is_even = (jnp.floor(each) == each for each in (y, y / 2))
    power = jnp.where(jnp.signbit(x) & is_whole & ~is_even, -power, power)
    return jnp.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, power)


def _power_by_base(change: Array, result: Array, x: Array, y: Array) -> Array:
    return change * (y * _power.bind(x, y - 1))


def _power_by_exponent(change: Array, result: Array, x: Array, y: Array) -> Array:
    return change * (result * _log.bind(jnp.where(x == 0, 1.0, x)))


_log = elementwise("vector_log", lax.log, lambda dx, _, x: dx / x, cpu_code=_cpu_log)
_log1p = elementwise("vector_log1p", lax.log1p, lambda dx, _, x: dx / (1 + x), cpu_code=_cpu_log1p)
_power = elementwise("vector_pow", lax.pow, _power_by_base, _power_by_exponent, cpu_code=_cpu_power)
_PRIMITIVES = {"log": _log, "log1p": _log1p, "pow": _power}

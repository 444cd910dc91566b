"""Represents a traced function as a flat list of JAX primitives, apart from the values it uses.

`trace` turns a Python function into a `Function`, the form in which the rest of the library holds
drifts, diffusions and payoffs. Its code is a `Program`: a list of `Instruction`s, which read and
write numbered variables called *slots*.

A `Function` is a pytree whose leaves are the values that it closed over and whose structure is its
code. That has three benefits:

- A lambda that is built anew for each call compiles only once.
- A lambda whose globals have changed never reuses a compilation that holds their old values.
- The code can be interpreted under other rules, for speed (`lanes`) or for derivatives
  (`switches`).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from srcv_jax._tracing import jaxprs, meshes
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.tree import node, static

# A lower bound on the number of primitives in `jnp.interp`. It lets `_is_interpolation` reject most
# calls without tracing `jnp.interp` to compare them with.
_MIN_INTERPOLATION_SIZE = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Instruction:
    """One application of a JAX primitive, which reads the slots `inputs` and writes `outputs`."""

    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def operands(self) -> list[Any]:
        """Returns the shapes and dtypes of the primitive's inputs."""
        return [variable.aval for variable in self.equation.invars]

    @property
    def results(self) -> list[Any]:
        """Returns the shapes and dtypes of the primitive's outputs."""
        return [variable.aval for variable in self.equation.outvars]

    @property
    def bodies(self) -> list[Any]:
        """Returns the jaxprs inside a loop, a branch or a call. Other primitives have none."""
        return list(jaxprs.bodies(self.equation))

    @property
    def identity(self) -> Hashable:
        """Returns a key that is equal for instructions of the same primitive and parameters."""
        return _freeze([self.name, self.params])

    def with_params(self, **params: Any) -> "Instruction":
        return dataclasses.replace(
            self, equation=self.equation.replace(params=self.params | params)
        )

    def bind(self, *operands: Any) -> list[Any]:
        """Returns the results of the primitive on `operands`, as a list even if there is one."""
        return jaxprs.bind(self.equation, *operands)


# A way to interpret code: `rule(instruction, *operands)` returns the instruction's results.
Rule = Callable[..., list[Any]]


def _as_written(instruction: Instruction, *operands: Any) -> list[Any]:
    return instruction.bind(*operands)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A list of instructions that run in order. Programs with equal code compare equal."""

    instructions: tuple[Instruction, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    literals: dict[int, Any]  # the values that are part of the code, by slot
    constants: tuple[int, ...]  # the slots that `Function.constants` fills
    numbers: tuple[tuple[int, Any], ...] = ()  # the slot and dtype of each of `Function.numbers`
    was_silenced: bool = False  # whether prints have been taken out of it

    def downstream(self, slots: Sequence[int]) -> Iterator[Instruction]:
        """Yields, in order, the instructions that depend on `slots`, directly or through others."""
        reached = set(slots)
        for instruction in self.instructions:
            if reached.intersection(instruction.inputs):
                reached.update(instruction.outputs)
                yield instruction

    def returning(self, outputs: Sequence[int]) -> "Program":
        """Returns the program that computes the slots `outputs`, without the code they do not need.

        Instructions with side effects are always kept.
        """
        needed, kept = set(outputs), []
        for instruction in reversed(self.instructions):
            if needed.intersection(instruction.outputs) or instruction.equation.effects:
                needed.update(instruction.inputs)
                kept.append(instruction)
        literals = {slot: value for slot, value in self.literals.items() if slot in needed}
        return dataclasses.replace(
            self, instructions=tuple(kept[::-1]), outputs=tuple(outputs), literals=literals
        )

    def without_repeats(self) -> "Program":
        """Returns the program with common subexpressions eliminated, so each is computed once.

        XLA eliminates them too, but only after reverse mode has given each its own derivative.
        """
        first: dict[Hashable, Any] = {}
        same = {s: first.setdefault(_freeze(value), s) for s, value in self.literals.items()}
        kept = []
        for each in self.instructions:
            inputs = tuple(same.get(slot, slot) for slot in each.inputs)
            key = each if each.equation.effects else (each.identity, inputs)
            outputs = first.setdefault(key, each.outputs)
            same.update(zip(each.outputs, outputs, strict=True))
            kept += [dataclasses.replace(each, inputs=inputs)] * (outputs is each.outputs)
        program = dataclasses.replace(self, instructions=tuple(kept))
        return program.returning([same.get(slot, slot) for slot in self.outputs])

    def readers(self, slot: int) -> list[Instruction]:
        """Returns the instructions that take `slot` directly as an operand."""
        return [instruction for instruction in self.instructions if slot in instruction.inputs]

    def uses(self, slot: int) -> bool:
        """Returns whether the program reads `slot` or returns it."""
        return slot in self.outputs or bool(self.readers(slot))

    @functools.cached_property
    def _identity(self) -> Hashable:
        code = tuple((i.identity, i.inputs, i.outputs, *i.results) for i in self.instructions)
        return code, _freeze(self.literals), self.constants, self.numbers, self.inputs, self.outputs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


@node
class Function:
    """A traced function of arrays: its code, and the values that it closed over."""

    constants: list[Any]
    # The float scalars written in its source, which `capture` collects into one vector, or None.
    # They have no derivatives.
    numbers: Any
    program: Program = static()
    structure: Any = static()  # the pytree structure of its result

    def __call__(self, *args: Any, rule: Rule = _as_written) -> Any:
        return jax.tree.unflatten(self.structure, self.run(jax.tree.leaves(args), rule))

    def run(self, inputs: Sequence[Any], rule: Rule) -> list[Any]:
        """Returns the flat list of outputs, using `rule` to evaluate each instruction."""
        program, values = self.program, dict(self.program.literals)
        values.update(zip(program.constants, self.constants, strict=True))
        values.update(zip(program.inputs, inputs, strict=True))
        if program.numbers:
            numbers = lax.stop_gradient(self.numbers)
            for i, (slot, dtype) in enumerate(program.numbers):
                number = lax.index_in_dim(numbers, i, keepdims=False)
                values[slot] = lax.convert_element_type(number, dtype)
        for instruction in program.instructions:
            out = rule(instruction, *(values[slot] for slot in instruction.inputs))
            values.update(zip(instruction.outputs, out, strict=True))
        return [values[slot] for slot in program.outputs]

    def returning(self, slots: list[int]) -> "Function":
        """Returns a function of the same arguments whose result is the list of these `slots`."""
        program = self.program.returning(slots)
        return dataclasses.replace(self, program=program, structure=jax.tree.structure(slots))

    def partial(self, *leading: Any) -> "Function":
        """Returns the function with its first array arguments fixed at `leading`."""
        fixed, free = self.program.inputs[: len(leading)], self.program.inputs[len(leading) :]
        program = dataclasses.replace(
            self.program, constants=self.program.constants + fixed, inputs=free
        )
        return dataclasses.replace(self, constants=[*self.constants, *leading], program=program)


@as_compiled
def trace(function: Callable[..., Any], *args: Any) -> Function:
    """Returns `function` traced at arguments with the shapes and dtypes of `args`."""
    # The wrapper is new each time, so JAX's cache of traces cannot hide a changed global.
    closed, shapes = meshes.make_jaxpr(lambda *xs: function(*xs), *args)
    return dataclasses.replace(flatten(closed), structure=jax.tree.structure(shapes))


def flatten(jaxpr: Any) -> Function:
    """Returns a jaxpr as a `Function` whose result is a list, with its plain calls inlined.

    Loops and branches stay single instructions. `_plain_call` says which calls are inlined.
    """
    instructions, literals, constants = list[Instruction](), dict[int, Any](), dict[int, Any]()
    fresh = itertools.count()

    def reserve(n: int) -> tuple[int, ...]:
        return tuple(itertools.islice(fresh, n))

    def inline(closed: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr, held = closed.jaxpr, reserve(len(closed.consts))
        constants.update(zip(held, closed.consts, strict=True))
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *inputs], strict=True))

        def slot(atom: Any) -> int:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            literals[new := next(fresh)] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return new

        for equation in jaxpr.eqns:
            reads = tuple(map(slot, equation.invars))
            if body := _plain_call(equation):
                writes = inline(jaxprs.closed(body), reads)
            else:
                writes = reserve(len(equation.outvars))
                instructions.append(Instruction(equation, reads, writes))
            slots.update(zip(equation.outvars, writes, strict=True))
        return tuple(map(slot, jaxpr.outvars))

    closed = jaxprs.closed(jaxpr)
    inputs = reserve(len(closed.in_avals))
    outputs = inline(closed, inputs)
    program = Program(tuple(instructions), inputs, outputs, literals, tuple(constants))
    return Function(list(constants.values()), None, program, jax.tree.structure(list(outputs)))


def _plain_call(equation: core.JaxprEqn) -> Any:
    """Returns the body of a call that should be inlined, and None for any other equation.

    Those calls are a `jit`, a `checkpoint`, and any `custom_jvp` function of JAX's own that only
    takes maxima and minima, such as `jax.nn.relu`. The `jit` around `jnp.interp` is not inlined.
    """
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call" and jaxprs.is_jaxs_own(body := params["call_jaxpr"]):
        extremes = {each.name for each in flatten(body).program.instructions} <= {"max", "min"}
        return body if extremes else None
    inlined = name == "remat2" or (name == "jit" and not _is_interpolation(params["jaxpr"]))
    return params["jaxpr"] if inlined else None


def _is_interpolation(closed: Any) -> bool:
    """Returns whether this jaxpr is the code of `jnp.interp`.

    It is kept as one instruction because it is continuous, though the comparisons in its search
    would look like discontinuities. A call with a value for outside the knots, or with a period,
    has different code and is not recognised.
    """
    ranks, size = [aval.ndim for aval in closed.in_avals], len(closed.jaxpr.eqns)
    if ranks[1:] != [1, 1] or size < _MIN_INTERPOLATION_SIZE:
        return False
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals
    ]
    try:
        (call,) = jax.make_jaxpr(jnp.interp)(*shapes).eqns
    except (TypeError, ValueError):
        return False
    return str(call.params["jaxpr"]) == str(closed)


def _freeze(value: Any) -> Hashable:
    """Returns a hashable key for a piece of a jaxpr, which is equal for equal code."""
    if isinstance(value, dict):
        return _freeze(sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_freeze, value))
    if jaxprs.is_jaxpr(value):
        return fingerprint(flatten(value))
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if hasattr(value, "debug_info"):  # A custom derivative rule is wrapped anew in each trace.
        return value.debug_info.func_src_info
    return value


def fingerprint(function: Function) -> Hashable:
    """Returns a hashable key that is equal for functions with equal code and equal numbers."""
    return function.program, _freeze(jax.tree.leaves(function))

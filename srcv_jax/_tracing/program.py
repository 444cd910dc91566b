"""Users' functions, traced to flat lists of primitives.

A traced function is a pytree whose leaves are the arrays that it closed over and whose
structure is its code. That buys three things. A lambda built anew compiles only once. A lambda
whose globals have changed is never served a stale compilation. And the code can be run under
other rules, for speed (`lanes`) or for derivatives (`switches`).
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from srcv_jax._tracing import jaxprs
from srcv_jax._tracing.compiling import as_compiled
from srcv_jax._tracing.tree import node, static


@dataclasses.dataclass(frozen=True, eq=False)
class Instruction:
    """One primitive, which reads and writes numbered slots."""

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
        """The shapes and dtypes of the inputs."""
        return [variable.aval for variable in self.equation.invars]

    @property
    def results(self) -> list[Any]:
        """The shapes and dtypes of the outputs."""
        return [variable.aval for variable in self.equation.outvars]

    def bind(self, *operands: Any) -> list[Any]:
        return jaxprs.bind(self.equation, *operands)


Rule = Callable[..., list[Any]]


class Program:
    """Straight-line code with nested `jit`s inlined. Equal code compares equal."""

    def __init__(self, closed: Any, constants: list[Any]) -> None:
        """Flattens a closed jaxpr and appends the arrays that it closes over to `constants`."""
        self.instructions: list[Instruction] = []
        self.literals: dict[int, Any] = {}
        self.constants: list[int] = []
        self._slots = 0
        self.inputs = self._reserve(len(closed.in_avals))
        self.outputs = self._inline(closed, self.inputs, constants)

    def _reserve(self, n: int) -> tuple[int, ...]:
        self._slots += n
        return tuple(range(self._slots - n, self._slots))

    def _inline(self, closed: Any, inputs: Sequence[int], constants: list[Any]) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        held = self._reserve(len(closed.consts))
        self.constants += held
        constants += closed.consts
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *inputs], strict=True))

        def slot(atom: Any) -> int:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            (new,) = self._reserve(1)
            self.literals[new] = atom.val
            return new

        for equation in jaxpr.eqns:
            reads = tuple(map(slot, equation.invars))
            # `jnp.interp` stays whole: it is continuous, though its search for a knot is not.
            if equation.primitive.name == "jit" and equation.params["name"] != "_interp":
                writes = self._inline(equation.params["jaxpr"], reads, constants)
            else:
                writes = self._reserve(len(equation.outvars))
                self.instructions.append(Instruction(equation, reads, writes))
            slots.update(zip(equation.outvars, writes, strict=True))
        return tuple(map(slot, jaxpr.outvars))

    def run(self, constants: Sequence[Any], inputs: Sequence[Any], rule: Rule) -> list[Any]:
        """Evaluates the code with `rule(instruction, *operands)` for each primitive."""
        values = dict(self.literals)
        values.update(zip([*self.constants, *self.inputs], [*constants, *inputs], strict=True))
        for instruction in self.instructions:
            out = rule(instruction, *(values[slot] for slot in instruction.inputs))
            values.update(zip(instruction.outputs, out, strict=True))
        return [values[slot] for slot in self.outputs]

    def downstream(self, slots: Sequence[int]) -> Iterator[Instruction]:
        """The instructions whose operands depend on `slots`."""
        reached = set(slots)
        for instruction in self.instructions:
            if reached.intersection(instruction.inputs):
                reached.update(instruction.outputs)
                yield instruction

    @functools.cached_property
    def _identity(self) -> Hashable:
        code = [(i.name, i.params, i.inputs, i.outputs, i.results) for i in self.instructions]
        return _freeze([code, self.literals, self.constants, self.inputs, self.outputs])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _freeze(value: Any) -> Hashable:
    """A hashable stand-in for a piece of a jaxpr, equal for equal code."""
    if isinstance(value, dict):
        return _freeze(sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_freeze, value))
    if jaxprs.is_jaxpr(value):
        constants: list[Any] = []
        return Program(jaxprs.closed(value), constants), _freeze(constants)
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if hasattr(value, "debug_info"):  # A custom derivative rule is wrapped anew in each trace.
        return value.debug_info.func_src_info
    return value


@node
class Function:
    """A function of arrays, as its code and the arrays that it closed over."""

    constants: list[Any]
    program: Program = static()
    structure: Any = static()

    def __call__(self, *args: Any, rule: Rule = Instruction.bind) -> Any:
        out = self.program.run(self.constants, jax.tree.leaves(args), rule)
        return jax.tree.unflatten(self.structure, out)

    def partial(self, *leading: Any) -> "Function":
        """The function with its first array arguments fixed."""
        program = copy.copy(self.program)
        vars(program).pop("_identity", None)
        program.constants = [*program.constants, *program.inputs[: len(leading)]]
        program.inputs = program.inputs[len(leading) :]
        return Function([*self.constants, *leading], program, self.structure)


@as_compiled
def trace(function: Callable[..., Any], *args: Any) -> Function:
    """Traces `function` at arguments of the shapes and dtypes of `args`."""
    # The wrapper is new each time, so JAX's cache of traces cannot hide a changed global.
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
    constants: list[Any] = []
    return Function(constants, Program(closed, constants), jax.tree.structure(shapes))

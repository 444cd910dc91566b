"""Keeps the device mesh of a caller's `with jax.set_mesh(...)` out of the library's programs.

An array that is made in that context carries the mesh in its type, and JAX refuses to combine it
with an array of any other mesh. The library shards paths only as its own `mesh` argument says, so
it removes the caller's mesh. The public entry points do that for their arguments and results with
`under_any_mesh`, and `program.trace` does it for users' functions with `make_jaxpr`.

In JAX's terms, a mesh axis is *explicit* if it appears in the types of arrays, *automatic* if the
compiler chooses the layout along it, and *manual* inside a `shard_map`.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from srcv_jax._tracing import jaxprs
from srcv_jax._tracing.jaxprs import is_tracing, outside_traces

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def under_any_mesh(function: F) -> F:
    """Wraps an entry point so that it works inside `with jax.set_mesh(...)` and on arrays from it.

    Only the entry point's `mesh` argument says where paths run. In plain Python the caller's mesh
    is set aside for the call, and arrays go in and come out free of any mesh. Under `jit`, `vmap`
    or `grad` it cannot be set aside, so its axes are made automatic, which leaves the layout to the
    compiler.

    The wrapper adds one stack frame, which the `stacklevel` of a warning must count.
    """

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        ambient = jax.sharding.get_abstract_mesh()
        if is_tracing():
            if not ambient.explicit_axes:
                return function(*args, **keywords)
            return _on_automatic_axes(function, args, keywords)
        with contextlib.nullcontext() if ambient.empty else jax.set_mesh(_no_mesh()):
            args, keywords = off_mesh((args, keywords))
            result = function(*args, **keywords)
            return result if ambient.empty else off_mesh(result)

    return cast(F, call)


def _on_automatic_axes(function: Callable[..., Any], args: Any, keywords: Any) -> Any:
    """Returns the result of calling `function` with the current mesh's axes made automatic."""

    def call() -> Any:
        inputs, named = off_mesh((args, keywords))
        return function(*inputs, **named)

    axes = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.auto_axes(call, axes=axes, out_sharding=PartitionSpec())()


def off_mesh(tree: T) -> T:
    """Returns `tree` with arrays that can be combined with those of any mesh the library runs on.

    An array on a mesh is replaced by a copy that is tied to no device. A tracer cannot leave its
    mesh, so it is moved to the automatic axes that `under_any_mesh` sets up.
    """

    def freed(x: Any) -> Any:
        # `jax.tree.map` would sort a dict's keys, but results must keep the user's order of names.
        if type(x) is dict:
            return {name: off_mesh(value) for name, value in x.items()}
        if isinstance(x, jax.core.Tracer) and _has_explicit_axes(jax.typeof(x)):
            ambient = jax.sharding.get_abstract_mesh()
            if ambient.are_all_axes_auto:
                # Reverse mode adds up the derivatives by `x` in the context that is set here.
                with jax.sharding.use_abstract_mesh(jax.typeof(x).sharding.mesh):
                    return jax.sharding.reshard(x, NamedSharding(ambient, PartitionSpec()))
        if not _is_on_mesh(x):
            return x
        with outside_traces(), _types_without_mesh():
            if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
                return jax.device_put(np.asarray(x))
            words = jax.device_put(np.asarray(jax.random.key_data(x)))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))

    return jax.tree.map(freed, tree, is_leaf=lambda x: type(x) is dict)


def make_jaxpr(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """Returns a function's jaxpr and result shapes, free of any mesh of what it closes over."""
    ambient = jax.sharding.get_abstract_mesh()
    # Inside the caller's own `shard_map`, the code must stay as it is.
    if ambient.manual_axes:
        return jax.make_jaxpr(function, return_shape=True)(*args)
    args = args if ambient.empty else jax.tree.map(_shape, args)
    with _types_without_mesh():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    types = (x.aval for each in closed.jaxpr.eqns for x in (*each.invars, *each.outvars))
    if any(map(_has_explicit_axes, types)) or any(map(_is_on_mesh, closed.consts)):
        closed = _without_meshes(closed)
    return closed, shapes


def _without_meshes(code: Any) -> Any:
    """Returns a jaxpr traced again, with no mesh in its constants, types or inner jaxprs."""
    closed = jaxprs.closed(code)
    jaxpr, constants = closed.jaxpr, off_mesh(list(closed.consts))

    def freed(name: str, value: Any) -> Any:
        if jaxprs.is_jaxpr(value):
            return _without_meshes(value)
        if name == "branches":
            return tuple(map(_without_meshes, value))
        return None if name in ("sharding", "out_sharding") else value

    def run(*inputs: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return off_mesh(atom.val) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            results = list(map(read, equation.invars))
            # All that `reshard` does is to put its operand on a mesh.
            if equation.primitive.name != "reshard":
                params = {name: freed(name, value) for name, value in equation.params.items()}
                results = jaxprs.bind(equation.replace(params=params), *results)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    with _types_without_mesh():
        new = jax.make_jaxpr(run)(*map(_shape, closed.in_avals))
    return new if closed is code else new.jaxpr


def _shape(x: Any) -> jax.ShapeDtypeStruct:
    """Returns the shape and dtype of a value or of a type, without its mesh."""
    x = x if hasattr(x, "weak_type") else jax.typeof(x)
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)


def _is_on_mesh(x: Any) -> bool:
    """Returns whether `x` is a concrete array on a mesh, all of which this process can read."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    readable = x.is_fully_addressable or x.is_fully_replicated
    return readable and isinstance(x.sharding, NamedSharding)


def _has_explicit_axes(array_type: Any) -> bool:
    """Returns whether a type from `jax.typeof` names a mesh, and so cannot mix with another."""
    return hasattr(array_type, "sharding") and bool(array_type.sharding.mesh.explicit_axes)


def _types_without_mesh() -> Any:
    """Returns a context in which new values have no mesh, and values of any mesh may be used."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(_no_mesh().abstract_mesh)


def _no_mesh() -> Mesh:
    """Returns the mesh of no devices. Older versions of `jax.set_mesh` do not take None for it."""
    return Mesh(np.empty((), object), ())

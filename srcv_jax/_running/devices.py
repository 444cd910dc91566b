"""Where paths run: block sizes for the platform, and sharding over a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from srcv_jax._reporting import checks
from srcv_jax._tracing import settings

_AXIS = "paths"


def flatten(mesh: Mesh | None) -> Mesh | None:
    """A mesh of the same devices, all of whose axes are for paths and laid out by the compiler.

    It has one axis, unless code is being traced inside `jax.set_mesh`. JAX then requires that
    mesh's axes.
    """
    if mesh is None:
        return None
    checks.instance("mesh", mesh, Mesh, "a jax.sharding.Mesh, such as jax.make_mesh returns")
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.empty:
        return Mesh(mesh.devices.reshape(-1), (_AXIS,))
    if ambient.size != mesh.size:
        raise ValueError(
            f"mesh has {mesh.size} devices and that of jax.set_mesh has {ambient.size}. Under jit, "
            "vmap or grad they must have the same devices."
        )
    return Mesh(mesh.devices.reshape(ambient.axis_sizes), ambient.axis_names)


def is_cpu(mesh: Mesh | None) -> bool:
    return (settings.platform() if mesh is None else mesh.devices.flat[0].platform) == "cpu"


def block_size(width: int, mesh: Mesh | None, power_of_two: bool = False) -> int:
    """Paths in a block, when each holds about `width` numbers at a time.

    A CPU wants a block in its cache; an accelerator wants enough work to fill it. The size does
    not depend on the number of devices, so neither does the noise.
    """
    paths, numbers = (2**12, 2**20) if is_cpu(mesh) else (2**17, 2**25)
    size = min(paths, max(2**7, 2 ** (max(numbers // width, 1).bit_length() - 1)))
    # Rows a power of two apart would all compete for the same few lines of a CPU's cache.
    return size - 32 * (is_cpu(mesh) and not power_of_two)


def count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each(mesh: Mesh | None, function: Callable[..., Any], *args: Any) -> Any:
    """Runs `function(device's number, *args)` on each device, and stacks the results for all."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], function(0, *args))

    def own_row(*args: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(jax.lax.axis_index(mesh.axis_names), *args))

    # JAX's `all_gather` would do this too, but misplaces its axis under two `vmap`s.
    whole, rows = PartitionSpec(), PartitionSpec(mesh.axis_names)
    stacked = jax.shard_map(own_row, mesh=mesh, in_specs=whole, out_specs=rows, check_vma=False)
    return replicate(stacked(*args), mesh)


def shard(tree: Any, mesh: Mesh | None) -> Any:
    """Spreads the last axis of each array over the mesh."""
    if mesh is None:
        return tree

    def constrain(array: jax.Array) -> jax.Array:
        spec = PartitionSpec(*(None,) * (array.ndim - 1), mesh.axis_names)
        return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))

    return jax.tree.map(constrain, tree)


def put(tree: Any, mesh: Mesh | None) -> Any:
    """Copies arrays to where paths run, unless they are there."""
    if mesh is not None:
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))
    leaves = jax.tree.leaves(tree)
    # One call for all is three times as fast.
    copies = iter(jax.device_put([x for x in leaves if not isinstance(x, jax.Array)]))
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else next(copies), tree)


def as_inputs(tree: Any, mesh: Mesh | None) -> Any:
    """Like `put`, but a CPU's compiled calls read NumPy arrays faster than they can be copied."""
    return tree if mesh is None and is_cpu(mesh) else put(tree, mesh)


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Gives every device, and so every process, the whole of each array."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))

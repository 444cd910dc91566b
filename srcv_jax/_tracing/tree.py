"""Declares frozen dataclasses that are JAX pytrees, and so can pass through `jit` and `grad`.

The library's classes that hold arrays are declared with `@node`. Their fields are children of the
tree, which JAX traces, unless they are declared with `static()`.
"""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declares a field that belongs to the tree's structure, so a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def node(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and a pytree.

    JAX rebuilds trees around tracers, cotangents and placeholders, which a constructor's input
    checks might reject. So, unlike `jax.tree_util.register_dataclass`, this rebuilds an instance
    without calling its constructor.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(made)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        get = tree.__getattribute__
        return list(map(get, leaves)), tuple(map(get, fixed))

    def flatten_with_keys(tree: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, structure = flatten(tree)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        tree = object.__new__(made)
        vars(tree).update(zip([*fixed, *leaves], [*structure, *children], strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten, flatten)
    return made


def assign(tree: object, **values: Any) -> None:
    """Sets fields of a frozen instance while it is being built."""
    vars(tree).update(values)

"""Prints a result with many outputs as a short table, as text or as HTML for a notebook."""

import html
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

# A table with more rows than twice this shows only so many at each end.
_END_ROWS = 10


class Table(NamedTuple):
    title: str
    rows: list[Sequence[str]]  # The first holds the headings, and each starts with its label.

    @staticmethod
    def of(
        title: str,
        headings: Sequence[str],
        columns: Sequence[Any],
        cells: Callable[..., Sequence[str]],
    ) -> "Table":
        """Makes a row for each entry of `columns`, which are pytrees of one structure and shape.

        Args:
            cells: from an entry of each column to the text under each heading.
        """
        names, vectors = labels(columns[0]), [entries(column) for column in columns]

        def rows(places: range) -> list[Sequence[str]]:
            return [[names[i], *cells(*(x[i] for x in vectors))] for i in places]

        every, head = range(len(names)), ["", *headings]
        if len(every) <= 2 * _END_ROWS:
            return Table(title, [head, *rows(every)])
        gap = [f"… {len(every) - 2 * _END_ROWS:,} more", *[""] * len(headings)]
        return Table(title, [head, *rows(every[:_END_ROWS]), gap, *rows(every[-_END_ROWS:])])

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)) for row in self.rows)
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row) + "</tr>"

        body = "".join(line("td", row) for row in self.rows[1:])
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{line('th', self.rows[0])}</thead><tbody>{body}</tbody></table>"
        )


def entries(tree: Any) -> np.ndarray:
    """Returns all the entries of a pytree of arrays, as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def labels(tree: Any) -> list[str]:
    """Names each of the `entries` by its keys and its index, as in "covariance[0, 1]"."""
    return [
        _name(path) + str(list(index)) * bool(index)
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def is_one_number(tree: Any) -> bool:
    return jax.tree_util.all_leaves([tree]) and not np.ndim(tree)


def _name(path: Sequence[Any]) -> str:
    parts = (
        str(key)
        if isinstance(key, jax.tree_util.SequenceKey)
        else "." + jax.tree_util.keystr((key,), simple=True)
        for key in path
    )
    return "".join(parts).removeprefix(".")

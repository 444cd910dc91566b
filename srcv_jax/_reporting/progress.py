"""Progress bars, which stay hidden until a run has gone on for a while."""

import sys
from typing import Any

import jax
from tqdm import tqdm

_DELAY_SECONDS = 3


def progress_bar(name: str, total: float, show: bool) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    hidden = not (show and _someone_is_watching()) or jax.process_index() > 0
    return tqdm(
        desc=name,
        total=total,
        disable=hidden,
        delay=_DELAY_SECONDS,
        leave=False,
        miniters=0,
        mininterval=0.5,
        bar_format=layout,
    )


def _someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a pipe or a file."""
    # Jupyter and Colab both replace it with a stream from ipykernel.
    in_cell = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return in_cell or getattr(sys.stderr, "isatty", bool)()

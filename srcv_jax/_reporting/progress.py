"""Draws the progress bars of `solve`, `greeks`, `calibrate` and the diagnostics.

A bar appears only once a run has gone on for a few seconds, and only in a terminal or a notebook.
"""

import contextlib
import math
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
from tqdm import tqdm

# How long a run must last before its bar appears, so that quick calls print nothing.
_DELAY_SECONDS = 3
# The time between redraws of a bar. It is short enough for the clock to show every second.
_REDRAW_SECONDS = 0.5


@contextlib.contextmanager
def progress_bar(name: str, total: float, show: bool) -> Iterator[Any]:
    """Yields a tqdm bar whose clock keeps moving while the caller compiles or waits for paths.

    The bar is disabled unless `show` is true and standard error is interactive. In a run on several
    processes, only the first shows it.
    """
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    hidden = not (show and _stderr_is_interactive()) or jax.process_index() > 0
    bar = tqdm(
        desc=name,
        total=total,
        disable=hidden,
        delay=_DELAY_SECONDS,
        leave=False,
        # An error bound can widen, so the bar must be redrawn even when it has gone backwards.
        miniters=-math.inf,
        mininterval=_REDRAW_SECONDS,
        bar_format=layout,
    )
    with bar, contextlib.nullcontext() if hidden else _heartbeat(bar):
        yield bar


@contextlib.contextmanager
def _heartbeat(bar: Any) -> Iterator[None]:
    """Redraws the bar from a background thread, which ends with this context."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_REDRAW_SECONDS):
            bar.update(0)

    thread = threading.Thread(target=beat, name="srcv_jax progress", daemon=True)
    try:
        thread.start()
        yield
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()


def _stderr_is_interactive() -> bool:
    """Returns whether standard error is a terminal or a notebook cell, not a pipe or a file."""
    # Jupyter and Colab both replace it with a stream from ipykernel.
    in_cell = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return in_cell or getattr(sys.stderr, "isatty", bool)()

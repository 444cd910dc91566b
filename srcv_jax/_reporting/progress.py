"""Progress bars, which stay hidden until a run has gone on for a while."""

import contextlib
import math
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
from tqdm import tqdm

_DELAY_SECONDS = 3
# A bar is redrawn this often, and no more often.
_REDRAW_SECONDS = 0.5


@contextlib.contextmanager
def progress_bar(name: str, total: float, show: bool) -> Iterator[Any]:
    """A tqdm bar whose clock keeps moving while its caller compiles or waits for paths."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    hidden = not (show and _someone_is_watching()) or jax.process_index() > 0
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
    """Redraws the bar from a thread that ends with this context."""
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


def _someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a pipe or a file."""
    # Jupyter and Colab both replace it with a stream from ipykernel.
    in_cell = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return in_cell or getattr(sys.stderr, "isatty", bool)()

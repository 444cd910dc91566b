"""Progress bars, which stay hidden until a run has gone on for a while."""

from typing import Any

import jax
from tqdm import tqdm


def progress_bar(name: str, total: float, show: bool) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    hidden = not show or jax.process_index() > 0
    return tqdm(
        desc=name,
        total=total,
        disable=hidden,
        delay=3,
        leave=False,
        miniters=0,
        mininterval=0.5,
        bar_format=layout,
    )

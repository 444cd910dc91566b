"""Numbers as they are shown."""

import math
from typing import Any


def plus_minus(value: Any, error: Any) -> str:
    """A value to the digits that its error supports."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.8g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".") + f" ± {error:.2g}"

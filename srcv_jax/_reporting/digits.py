"""Formats an estimate with its error bar, for printed results, tables and progress bars."""

import math
from typing import Any


def plus_minus(value: Any, error: Any) -> str:
    """Returns the text "value ± error", with the value rounded to the digits its error supports.

    The error is shown to two significant digits, and the value to the same decimal place, but with
    at least 2 and at most 16 significant digits. If either is zero or not finite, the value is
    shown to at most 8.
    """
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.8g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".") + f" ± {error:.2g}"

"""Number formats that the meters share."""

import math

ALL_ONES = 0xFFFFFFFF


def measured(float32: float, factor: float = 1.0) -> float | None:
    """Rounded to the digits that a float32 has. None for NaN, and for sizes that nothing real has."""
    value = float32 * factor
    if not math.isfinite(value) or abs(value) > 1e12:
        return None
    return float(f"{value:.7g}") + 0.0  # the addition turns -0.0 into 0.0

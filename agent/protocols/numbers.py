"""Number formats that the meters share."""

import math

ALL_ONES = 0xFFFFFFFF


def measured(float32: float, factor: float = 1.0) -> float | None:
    """Scale a float32, and round it to the digits that it has. Return None for NaN, and for unreal sizes."""
    value = float32 * factor
    if not math.isfinite(value) or abs(value) > 1e12:
        return None
    return float(f"{value:.7g}") + 0.0  # The addition turns -0.0 into 0.0.

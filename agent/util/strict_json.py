"""JSON as every payload has it: compact, UTF-8, without NaN."""

import json
from decimal import Decimal


def _number(value: object) -> float:
    # A float prints as the very decimal it came from, up to 15 digits. No counter has more than 10.
    if isinstance(value, Decimal):
        return float(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_number)


def encode(value: object) -> bytes:
    # A request's id may hold half a surrogate pair. It goes back as the escape it came as.
    return _ENCODER.encode(value).encode("utf-8", "backslashreplace")

"""How one part tells others of an event without knowing them. `service.py` makes every connection."""

from collections.abc import Callable
from typing import Generic, ParamSpec

Arguments = ParamSpec("Arguments")


class Signal(Generic[Arguments]):
    """Calls its receivers in order, on the thread that emits. So a receiver must not block."""

    def __init__(self) -> None:
        self._receivers: list[Callable[Arguments, object]] = []

    def connect(self, *receivers: Callable[Arguments, object]) -> None:
        self._receivers += receivers

    def emit(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        for receiver in self._receivers:
            receiver(*arguments, **keywords)

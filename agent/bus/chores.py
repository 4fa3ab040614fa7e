"""Work that can wait until the wire needs nothing.

On a fast line, publishing a reading takes longer than the gap before the next request.
"""

import threading
from collections import deque
from collections.abc import Callable


class Chores:
    """Collects only inside `with`, and only from that thread. Any other chore is done at once."""

    def __init__(self) -> None:
        self._collector: int | None = None
        self._waiting: deque[Callable[[], None]] = deque()

    def __enter__(self) -> None:
        self._collector = threading.get_ident()

    def __exit__(self, *exception: object) -> None:
        self._collector = None
        self.do()

    def add(self, chore: Callable[[], None]) -> None:
        if self._collector == threading.get_ident():
            self._waiting.append(chore)
        else:
            chore()

    def do(self) -> None:
        while self._waiting:
            self._waiting.popleft()()

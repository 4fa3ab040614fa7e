"""Progress on standard error: a bar on a terminal, and a line for each tenth elsewhere."""

import sys

from agent.language.text import Language

_WIDTH = 30


class Progress:
    def __init__(self, label: str) -> None:
        self._label = label
        self._is_live = sys.stderr.isatty()
        self._tenths = -1

    def show(self, share: float) -> None:
        if self._is_live or int(10 * share) > self._tenths:
            self._tenths = int(10 * share)
            bar = ("#" * round(share * _WIDTH)).ljust(_WIDTH, ".")
            print(
                f"{self._label} [{bar}] {share:4.0%}", end="\r" if self._is_live else "\n", file=sys.stderr, flush=True
            )

    def clear(self) -> None:
        if self._is_live:
            print("\033[K", end="", file=sys.stderr, flush=True)


class ScanProgress:
    """A bar for each baud rate."""

    def __init__(self, language: Language) -> None:
        self._language = language
        self._bars: dict[int, Progress] = {}

    def show(self, baud: int, share: float | None) -> None:
        bar = self._bars.setdefault(baud, Progress(self._language("scan.baud", baud=baud)))
        if share is None:
            bar.clear()
        else:
            bar.show(share)

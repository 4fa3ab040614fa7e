"""Makes one incident of a trouble that comes and goes."""

from dataclasses import dataclass


@dataclass
class Spell:
    """It counts once the trouble has added up to `after` seconds, and is over after as long without it.

    Times are monotonic.
    """

    after: float
    began: float | None = None
    counts: bool = False
    calm_since: float | None = None
    _trouble: float = 0.0
    _troubled_at: float | None = None

    def note_trouble(self, now: float, since: float | None = None) -> None:
        """`since` is when it began, if that was before it could be seen."""
        since = self._troubled_at or since or now
        self.began = self.began or since
        self._trouble += now - since
        self._troubled_at, self.calm_since = now, None
        self.counts |= self._trouble >= self.after

    def note_calm(self, now: float) -> None:
        self._troubled_at, self.calm_since = None, self.calm_since or now

    def note_nothing_known(self) -> None:
        self._troubled_at = None

    def is_over(self, now: float) -> bool:
        return self.calm_since is not None and now - self.calm_since >= self.after

"""Takes back the dates that a trusted host gave before its clock was put right.

A host whose battery clock has died boots with its old time, and `clock.trust_host` still vouches for it.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from agent.history.rules.dating import FOREVER
from agent.history.store.ledger import Addition, Key, Ledger, Slot
from agent.observation import Source
from agent.periods import Instant


class StaleBoot(NamedTuple):
    """The readings that were kept of one channel from the agent's start until the clock was set."""

    key: Key
    until: Instant  # by the wrong clock
    kept: int

    def amendments(self, ledger: Ledger) -> Iterator[Addition]:
        """Yield that time's readings and entries as an untrusted host would have left them."""
        by_then = (slot for slot in self._newest(ledger, Source.LIVE) if (slot[1].date or 0) <= self.until)
        readings = dict(islice(by_then, self.kept))
        for position, reading in readings.items():
            yield Addition(self.key, Source.LIVE, [reading._replace(is_host_untrusted=True)], position)
        for position, entry in self._newest(ledger, Source.HOURLY):
            if entry.after_reading in readings and entry.written_by:
                yield Addition(self.key, Source.HOURLY, [entry._replace(written_after=None, written_by=None)], position)
            elif entry.after_reading is None or entry.after_reading < min(readings, default=FOREVER):
                return

    def _newest(self, ledger: Ledger, source: Source) -> Iterator[Slot]:
        if extent := ledger.extents(self.key).get(source):
            yield from ledger.read_back(self.key, source, extent.first, extent.last)

"""What damage to the ledger has cost, and the warnings that say so until the owner moves the damaged file away."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from agent.language import Text
from agent.periods import StampSeconds, from_seconds
from agent.settings import Settings
from agent.util.files import StateFile
from agent.util.troubles import Troubles

_MOST_NAMED = 3  # losses in one warning


class Loss(NamedTuple):
    """Something that a salvage could not read. With no meter, it may be any meter's."""

    what: str  # a key of the catalogue, under `ledger`
    meter: str | None = None
    channel: int | None = None
    # The nearest times that are still known, in the meter's zone.
    start: StampSeconds | None = None
    end: StampSeconds | None = None

    def describe(self) -> Text:
        what = Text(f"ledger.{self.what}", meter=self.meter)
        if self.meter is None or self.what == "name":
            return what
        key = "ledger.of_channel" if self.channel else "ledger.of_meter"
        return Text(key, meter=self.meter, channel=self.channel, what=what, time=self._time())

    def _time(self) -> Text:
        if self.start is None:
            return Text("ledger.ever") if self.end is None else Text("ledger.before", end=from_seconds(self.end))
        if self.end in (None, self.start):
            return Text("ledger.after" if self.end is None else "ledger.at", start=from_seconds(self.start))
        return Text("ledger.between", start=from_seconds(self.start), end=from_seconds(self.end or 0))


def record(settings: Settings, kept: Path, losses: Sequence[Loss]) -> None:
    """Note what was lost with a damaged file, so that no restart takes the warning away."""
    if losses:
        _file(settings).set(kept.name, losses)


class LossWarnings:
    """Shows the recorded losses among the troubles of the agent and of each meter that they concern."""

    def __init__(self, settings: Settings, agent: Troubles, meters: Mapping[str, Troubles]) -> None:
        self._settings = settings
        self._agent = agent
        self._meters = meters

    def refresh(self, *news: object) -> None:
        """Bring the warnings up to date. The arguments are ignored, so that any signal can be connected to this."""
        for kept, losses in self._recorded():
            subject = f"damage {kept.name}"
            self._agent.set(subject, _warning(kept, losses))
            for meter_id, troubles in self._meters.items():
                ids = (None, meter_id, self._settings.meters[meter_id].former_id)
                own = [loss for loss in losses if loss.meter in ids or loss.what == "name"]
                troubles.set(subject, _warning(kept, own))

    def _recorded(self) -> Iterator[tuple[Path, list[Loss]]]:
        """Yield each damaged file with its losses, or with none once it is gone."""
        for name, losses in _file(self._settings).read().items():
            kept = self._settings.state_dir / name
            with contextlib.suppress(TypeError):
                yield kept, [Loss(*loss) for loss in losses] if os.path.exists(kept) else []


def _warning(kept: Path, losses: Sequence[Loss]) -> Text | None:
    try:
        texts = [loss.describe() for loss in losses[:_MOST_NAMED]]
    except (LookupError, TypeError, OverflowError):  # The record is on the same card as the ledger.
        texts = [Text("ledger.readings")]
    if len(losses) > _MOST_NAMED:
        texts.append(Text("ledger.more", count=len(losses) - _MOST_NAMED))
    if not texts:
        return None
    listed = reduce(lambda first, rest: Text("ledger.and", first=first, rest=rest), texts)
    return Text("ledger.damaged", losses=listed, kept=str(kept))


def _file(settings: Settings) -> StateFile:
    return StateFile(settings.state_path("losses.json"))

"""Proposes the time zone that the meters' own clocks keep."""

import time
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta, timezone

from agent.clock import host_zone, kernel_is_synchronised
from agent.config import spelling
from agent.config.editing import ConfigFile
from agent.errors import BadRequest
from agent.language.text import Text
from agent.periods import HOUR, offset_name
from agent.scanning.scanner import Found
from agent.setup.dialogue import Dialogue

_STEP = HOUR // 2
_OFFSETS = range(-12 * HOUR, 14 * HOUR + 1)


def choose_zone(dialogue: Dialogue, file: ConfigFile, found: Sequence[Found], *, has_history: bool) -> None:
    """A fixed offset is proposed, because meters do not follow daylight saving."""
    configured, hosts = file.get("timezone"), offset_name(time.time(), host_zone()).removeprefix("UTC")
    default = str(configured or hosts)
    offsets = kept_offsets(found)
    if offsets:
        dialogue.tell("setup.clocks_keep", offsets=", ".join(f"UTC{offset}" for offset in offsets))
        default = default if configured or has_history else offsets[0]
    if offsets[1:]:
        dialogue.tell("setup.clocks_differ")
    if not (kernel_is_synchronised() or file.get("clock", "trust_host")):
        dialogue.tell("setup.host_unsynchronised")
    chosen = dialogue.ask_until_sound(Text("setup.zone"), default, _sound)
    if chosen and (configured or chosen != hosts or (offsets and not has_history)):
        file.set("timezone", to=chosen)


def kept_offsets(found: Sequence[Found]) -> list[str]:
    """The commonest first. An archive's newest hour counts only where no meter has a clock to read."""
    drifts = [meter.drift for meter in found if meter.drift and round(meter.drift.seconds / _STEP) * _STEP in _OFFSETS]
    drifts = [drift for drift in drifts if drift.is_exact] or drifts
    zones = Counter(timezone(timedelta(seconds=round(drift.seconds / _STEP) * _STEP)) for drift in drifts)
    return [offset_name(0, zone).removeprefix("UTC") for zone, _ in zones.most_common()]


def _sound(typed: str) -> str:
    try:
        spelling.zone(typed)
    except ValueError:
        raise BadRequest(Text("setup.not_a_zone")) from None
    return typed

"""The steps of `setup` that choose the time zone, and offer the whole past, monthly reports and the page."""

import socket
import time
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta, timezone

from agent.cli.config_editor import ConfigEditor
from agent.cli.scan.scanner import Found
from agent.cli.setup.dialogue import SKIP, Dialogue
from agent.clock import host_zone, kernel_is_synchronised
from agent.errors import BadRequest
from agent.language import Text
from agent.periods import HOUR, offset_name
from agent.settings import spelling

_STEP = HOUR // 2
_OFFSETS = range(-12 * HOUR, 14 * HOUR + 1)
_PAGE_PORTS = range(8080, 8100)


def choose_zone(dialogue: Dialogue, file: ConfigEditor, found: Sequence[Found], *, has_history: bool) -> None:
    """Ask for the time zone, and propose the one that the meters' clocks keep.

    The proposal is a fixed offset, because meters do not follow daylight saving.
    """
    configured, host_offset = file.get("timezone"), offset_name(time.time(), host_zone()).removeprefix("UTC")
    default = str(configured or host_offset)
    offsets = _kept_offsets(found)
    if offsets:
        dialogue.tell("setup.clocks_keep", offsets=", ".join(f"UTC{offset}" for offset in offsets))
        default = default if configured or has_history else offsets[0]
    if offsets[1:]:
        dialogue.tell("setup.clocks_differ")
    if not (kernel_is_synchronised() or file.get("clock", "trust_host")):
        dialogue.tell("setup.host_unsynchronised")
    chosen = dialogue.ask_until_valid(Text("setup.zone"), default, _valid_zone)
    if chosen and (configured or chosen != host_offset or (offsets and not has_history)):
        file.set("timezone", to=chosen)


def _kept_offsets(found: Sequence[Found]) -> list[str]:
    """The offsets from UTC that the meters keep, the commonest first.

    An archive's newest hour counts only where no meter has a clock to read.
    """
    drifts = [meter.drift for meter in found if meter.drift and _to_half_hours(meter.drift.seconds) in _OFFSETS]
    drifts = [drift for drift in drifts if drift.is_exact] or drifts
    zones = Counter(timezone(timedelta(seconds=_to_half_hours(drift.seconds))) for drift in drifts)
    return [offset_name(0, zone).removeprefix("UTC") for zone, _ in zones.most_common()]


def _to_half_hours(seconds: float) -> int:
    return round(seconds / _STEP) * _STEP


def _valid_zone(typed: str) -> str:
    try:
        spelling.zone(typed)
    except ValueError:
        raise BadRequest(Text("setup.not_a_zone")) from None
    return typed


def offer_extras(dialogue: Dialogue, file: ConfigEditor, *, is_first_time: bool) -> None:
    """Offer the whole past, monthly reports and the page. A first run proposes yes, and a later one what is set."""

    def wants(key: str, *, is_on: bool, is_new: bool) -> bool:
        return dialogue.confirm(Text(key), default=is_on or (is_first_time and is_new), if_skipped=is_on)

    has_all, reports = file.section("history").backfill_days is None, file.section("reports")
    if wants("setup.whole_past", is_on=has_all, is_new=file.get("history", "backfill_days") is None) != has_all:
        file.set("history", "backfill_days", to=None if has_all else "all")
    if wants("setup.monthly", is_on=reports.monthly, is_new=file.get("reports", "monthly") is None) != reports.monthly:
        file.set("reports", "monthly", to=not reports.monthly)
    if (organisation := dialogue.ask(Text("setup.organisation"), reports.organisation or "")) not in ("", SKIP):
        file.set("reports", "organisation", to=organisation)
    if wants("setup.page", is_on=file.get("web") is not None, is_new=not dialogue.is_unattended):
        _set_up_the_page(dialogue, file)
    else:
        file.set("web", to=None)


def _set_up_the_page(dialogue: Dialogue, file: ConfigEditor) -> None:
    is_on = file.get("web") is not None
    if password := dialogue.ask_new_password(Text("setup.new_page_password" if is_on else "setup.page_password")):
        if not is_on:
            file.set("web", "listen", to=f"0.0.0.0:{_free_port()}")
        file.set("web", "password", to=password)
    elif not is_on:
        dialogue.tell("setup.no_page")


def _free_port() -> int:
    for port in _PAGE_PORTS:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)):
                return port
    return _PAGE_PORTS[0]

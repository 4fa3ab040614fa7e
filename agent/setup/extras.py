"""Offers the whole past, the page, and monthly reports."""

import socket

from agent.config.editing import ConfigFile
from agent.language.text import Text
from agent.setup.dialogue import SKIP, Dialogue

_PAGE_PORTS = range(8080, 8100)


def offer_extras(dialogue: Dialogue, file: ConfigFile, *, is_first_time: bool) -> None:
    has_all = file.section("history").backfill_days is None
    is_unset = file.get("history", "backfill_days") is None
    if dialogue.confirm(Text("setup.whole_past"), default=has_all or (is_first_time and is_unset)) != has_all:
        file.set("history", "backfill_days", to=None if has_all else "all")
    _offer_reports(dialogue, file, is_first_time=is_first_time)
    _offer_the_page(dialogue, file, is_first_time=is_first_time)


def _offer_reports(dialogue: Dialogue, file: ConfigFile, *, is_first_time: bool) -> None:
    present = file.section("reports")
    default = present.monthly or (is_first_time and file.get("reports", "monthly") is None)
    if dialogue.confirm(Text("setup.monthly"), default=default) != present.monthly:
        file.set("reports", "monthly", to=not present.monthly)
    if (organisation := dialogue.ask(Text("setup.organisation"), present.organisation or "")) not in ("", SKIP):
        file.set("reports", "organisation", to=organisation)


def _offer_the_page(dialogue: Dialogue, file: ConfigFile, *, is_first_time: bool) -> None:
    is_on = file.get("web") is not None
    if not dialogue.confirm(Text("setup.page"), default=is_on or (is_first_time and not dialogue.is_unattended)):
        file.set("web", to=None)
    elif password := dialogue.ask_new_password(Text("setup.new_page_password" if is_on else "setup.page_password")):
        file.set("web", "listen", to=file.get("web", "listen") or f"0.0.0.0:{_free_port()}")
        file.set("web", "password", to=password)
    elif not is_on:
        dialogue.tell("setup.no_page")


def _free_port() -> int:
    for port in _PAGE_PORTS:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)):
                return port
    return _PAGE_PORTS[0]

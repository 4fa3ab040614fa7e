"""Offers the whole past, the page, and monthly reports."""

import socket

from agent.config.editing import ConfigFile
from agent.language.text import Text
from agent.setup.dialogue import SKIP, Dialogue

_PAGE_PORTS = range(8080, 8100)


def offer_extras(dialogue: Dialogue, file: ConfigFile, *, is_first_time: bool) -> None:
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


def _set_up_the_page(dialogue: Dialogue, file: ConfigFile) -> None:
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

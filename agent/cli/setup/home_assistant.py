"""The step of `setup` that tries Home Assistant's address and token, and offers channels to its Energy dashboard."""

import contextlib
from collections.abc import Container

from agent.cli.config_editor import ConfigEditor
from agent.cli.setup.dialogue import Dialogue
from agent.errors import BadRequest
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key, Ledger
from agent.homeassistant import energy
from agent.homeassistant.api import HomeAssistant, HomeAssistantUnavailable, TokenRefused
from agent.language import Text
from agent.polling.plant import Plant
from agent.reports.sheet import gauge_of
from agent.settings import HomeAssistantSettings, Settings, addresses, spelling


def connect_home_assistant(dialogue: Dialogue, file: ConfigEditor) -> bool:
    """Put Home Assistant's address and token into the draft. Return whether it accepts the token."""
    present: HomeAssistantSettings = file.section("homeassistant")
    default = present.url or ""
    dialogue.tell("setup.home_assistant_hint")
    while url := dialogue.ask_until_valid(Text("setup.home_assistant_url"), default, _url):
        # A token goes only to the address that it was given for.
        keys: dict[str, object] = {} if url == present.url else {"url": url}
        try:
            while list(keys) == ["url"] or not _accepts_token(dialogue, file, keys):
                dialogue.tell("setup.token_hint")
                if not (token := spelling.token(dialogue.ask_secret(Text("setup.token")))):
                    return False
                keys["token"] = token
        except HomeAssistantUnavailable as failure:
            dialogue.tell("setup.home_assistant_failed", detail=str(failure))
            if dialogue.is_unattended:
                return False
            default = ""
        else:
            for key, value in keys.items():
                file.set("homeassistant", key, to=value)
            return True
    return False


def choose_water_sources(
    dialogue: Dialogue, file: ConfigEditor, old: Container[Key], levels: Container[str]
) -> list[Key]:
    """Ask which counters to add to the Energy dashboard.

    `old` are the channels that were configured before. `levels` are the level meters that were just found; the ledger
    tells of the others.
    """
    plant = Plant(file.settings())
    counters = [
        (meter.id, channel)
        for meter in plant.meters.values()
        if meter.id not in levels and not _has_booked_levels(plant.settings, meter.id)
        for channel in meter.driver.channels
    ]
    try:
        with HomeAssistant(plant.settings.homeassistant) as home:
            offered = energy.uncounted(home, plant.settings, counters)
    except HomeAssistantUnavailable as failure:
        dialogue.tell("setup.no_dashboard", detail=str(failure))
        return []

    def is_wanted(key: Key) -> bool:
        was_declined = key in old and offered != counters  # Or it was taken out of the dashboard on purpose.
        question = Text("setup.add_source", name=plant.meters[key[0]].info.title(key[1]))
        return dialogue.confirm(question, default=not was_declined)

    return list(filter(is_wanted, offered))


def _has_booked_levels(settings: Settings, meter_id: str) -> bool:
    ledger = Ledger(settings, only_reading=meter_id)
    with contextlib.suppress(LedgerUnavailable), contextlib.closing(ledger.database):
        return gauge_of(next(Books(ledger).bookings_back((meter_id, 1)), None)) is not None
    return False


def _accepts_token(dialogue: Dialogue, file: ConfigEditor, keys: dict[str, object]) -> bool:
    try:
        with HomeAssistant(file.section("homeassistant", **keys)) as home:
            dialogue.tell("setup.token_works", version=".".join(map(str, home.version)))
    except TokenRefused:
        dialogue.tell("setup.token_refused")
        return False
    return True


def _url(typed: str) -> str:
    try:
        return addresses.web_address(typed if "://" in typed else f"http://{typed}")
    except ValueError:
        raise BadRequest(Text("setup.not_a_url")) from None

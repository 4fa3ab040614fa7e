"""`setup`: from a port and a few answers to a running service."""

import contextlib
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from agent.cli.config_editor import ConfigEditor
from agent.cli.output import ScanProgress
from agent.cli.scan import tables
from agent.cli.scan.scanner import Found
from agent.cli.scan.search import Search
from agent.cli.setup import finish, ports
from agent.cli.setup.broker import choose_broker
from agent.cli.setup.dialogue import Dialogue
from agent.cli.setup.home_assistant import choose_water_sources, connect_home_assistant
from agent.cli.setup.meters import add_meters
from agent.cli.setup.mosquitto import NewMosquitto
from agent.cli.setup.options import choose_zone, offer_extras
from agent.cli.systemd import InstalledService
from agent.config.conflicts import is_same_port
from agent.config.load import config_path
from agent.config.mistakes import ConfigError
from agent.errors import BadRequest, Failure
from agent.history.store.ledger import Key
from agent.language import Language, LanguageCode, Text, cause_of
from agent.settings import spelling

_LANGUAGES: dict[str, LanguageCode] = {"1": "en", "en": "en", "english": "en", "2": "ru", "ru": "ru", "русский": "ru"}
_WIRING = ("parity", "direction", "gpio_pin", "gpio_chip", "transmit_level", "heartbeat")
_ASKED_ABOUT = ("mqtt", "homeassistant", "history", "reports")


def main(arguments: Namespace) -> bool:
    if not (arguments.yes or sys.stdin.isatty()):
        raise BadRequest("setup asks questions, and there is no terminal. Run it in one, or add --yes and --port")
    for number in (signal.SIGTERM, signal.SIGHUP):  # A dropped SSH connection must not leave the service stopped.
        signal.signal(number, signal.default_int_handler)
    file = ConfigEditor(config_path(arguments.config))
    for name in _ASKED_ABOUT:  # A mistake in one of these would otherwise show only after the scan.
        file.section(name)
    dialogue = Dialogue(
        Language("ru" if spelling.keyword(file.get("language")) == "ru" else "en"), is_unattended=arguments.yes
    )
    wizard = Wizard(dialogue, file)
    try:
        wizard.ask(arguments.port, arguments.broker)
        if not wizard.carry_out():
            return False
    except (KeyboardInterrupt, EOFError):
        print()
        dialogue.tell("setup.unchanged")
        raise KeyboardInterrupt from None
    return wizard.conclude()


class Wizard:
    """One run of `setup` in its three stages: `ask`, `carry_out` and `conclude`."""

    def __init__(self, dialogue: Dialogue, file: ConfigEditor) -> None:
        self._dialogue, self._file = dialogue, file
        self._service = InstalledService(file.path)
        self._is_first_time = not file.tables("meters")
        self._old_channels = self._channels()
        self._found: list[Found] = []
        self._level_meters: set[str] = set()
        self._sources: list[Key] = []
        self._mosquitto: NewMosquitto | None = None

    def ask(self, given_ports: Sequence[str] | None, given_broker: str | None) -> None:
        """Ask every question, and change only the draft of the file."""
        dialogue, file = self._dialogue, self._file
        self._choose_language()
        dialogue.tell("setup.welcome", path=str(file.path))
        dialogue.begin("setup.meters")
        self._find_meters(given_ports)
        dialogue.begin("setup.time")
        choose_zone(dialogue, file, self._found, has_history=not self._is_first_time)
        dialogue.begin("service.broker")
        self._mosquitto = choose_broker(dialogue, file, given_broker)
        dialogue.begin("service.home_assistant")
        if connect_home_assistant(dialogue, file) and not file.mistakes():
            self._sources = choose_water_sources(dialogue, file, self._old_channels, self._level_meters)
        dialogue.begin("setup.extras")
        offer_extras(dialogue, file, is_first_time=self._is_first_time)

    def carry_out(self) -> bool:
        """Write the file and start the service. Return False if the user declines."""
        dialogue, file = self._dialogue, self._file
        if mistakes := file.new_mistakes():
            raise ConfigError(f"{file.path} is as it was. With these answers it", mistakes)
        dialogue.begin("setup.finish")
        if not dialogue.confirm(Text("setup.save_and_start" if self._service.exists else "setup.save"), default=True):
            dialogue.tell("setup.unchanged")
            return False
        try:
            finish.carry_out(dialogue, file, self._service, self._mosquitto)
        except Failure as failure:
            raise Failure(f"{failure}\n{dialogue.language('setup.unchanged')}") from failure
        dialogue.tell("setup.written" if file.is_changed else "setup.same", path=str(file.path))
        if file.is_changed and file.previous.exists():
            dialogue.tell("setup.previous", path=str(file.previous))
        return True

    def conclude(self) -> bool:
        """Show the first readings, and where to look next. Return whether `setup` has succeeded."""
        dialogue, file = self._dialogue, self._file
        if not file.tables("meters"):
            dialogue.tell("setup.no_meters_yet")
            return not dialogue.is_unattended
        settings = file.settings()  # This raises the mistakes that the file had before.
        if self._sources:
            finish.fill_the_dashboard(dialogue, settings, self._sources)
        dialogue.begin("setup.first_readings")
        finish.show_readings(dialogue, settings, through_the_service=self._service.is_running())
        dialogue.begin("setup.where_to_look")
        finish.show_where_to_look(dialogue, file, self._service, self._mosquitto)
        return True

    def _choose_language(self) -> None:
        dialogue = self._dialogue
        present = dialogue.language.code
        is_russian = present == "ru" or (self._is_first_time and os.environ.get("LANG", "").startswith("ru"))
        code = None
        while code is None:
            code = _LANGUAGES.get(dialogue.ask(Text("setup.language"), "2" if is_russian else "1").lower())
        dialogue.language = Language(code)
        if code != present:
            self._file.set("language", to=code)

    def _find_meters(self, given: Sequence[str] | None) -> None:
        dialogue, file = self._dialogue, self._file
        if given:
            chosen = [ports.lasting(port, ports.serial_ports()) for port in given]
        elif self._is_first_time or dialogue.confirm(
            Text("setup.scan_again", meters=", ".join(file.tables("meters"))), default=False
        ):
            chosen = ports.choose_ports(dialogue, file)
        else:
            return
        if dialogue.is_unattended and not chosen:
            raise BadRequest("it is not clear which port to scan. Name it with --port")
        while chosen:
            if not self._scan(chosen.pop(0)) and not chosen:
                chosen = ports.choose_ports(dialogue, file, has_default=False)
        if dialogue.is_unattended and not file.tables("meters"):
            raise Failure("no channel's volume weight could be measured, so nothing is written. Run it without --yes")

    def _scan(self, port: str) -> bool:
        """Scan a port, and put its meters into the draft. Return False if the scan failed."""
        dialogue, file = self._dialogue, self._file
        bus = tables.bus_on(file, {"port": port})
        options = {key: file.get("buses", bus, key) for key in _WIRING} if bus else {}
        search = Search(port, dialogue.show, ScanProgress(dialogue.language).show, options=options, wants_clocks=True)
        is_in_service = any(is_same_port(str(own.get("port")), port) for own in file.tables("buses").values())
        if is_in_service and self._service.was_running:
            dialogue.tell("setup.pausing")
        try:
            with self._service.paused() if is_in_service else contextlib.nullcontext():
                found = search.run()
        except Failure as failure:
            if dialogue.is_unattended:
                raise
            dialogue.show(cause_of(failure))
            return False
        add_meters(dialogue, file, found)
        self._found += found.meters
        bus = tables.bus_on(file, found.keys)
        levels = (meter for meter in found.meters if "volume" not in meter.driver.channel_values)
        self._level_meters |= {own for meter in levels if bus and (own := tables.configured_as(file, bus, meter))}
        return True

    def _channels(self) -> set[Key]:
        meters = self._file.tables("meters")
        return {
            (meter_id, int(n))
            for meter_id, own in meters.items()
            for n in own.get("channels") or "1"
            if str(n).isdigit()
        }

"""The end of `setup`: it carries out what was agreed, all or nothing, and shows the result."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from agent import NAME
from agent.cli import systemd
from agent.cli.config_editor import ConfigEditor
from agent.cli.runner import CommandRunner
from agent.cli.setup.broker import prove
from agent.cli.setup.dialogue import Dialogue
from agent.cli.setup.meters import describe
from agent.cli.setup.mosquitto import HOME_ASSISTANT, NewMosquitto
from agent.errors import Failure, PortHeld
from agent.history.store.ledger import Key
from agent.homeassistant import energy
from agent.homeassistant.api import HomeAssistant, HomeAssistantUnavailable, websocket_urls
from agent.polling.plant import Plant
from agent.settings import Settings

_SERVICE_START = 15.0  # seconds that the service may take to reach the broker
_HEAD_START = 2.0  # seconds in which the service takes its ports, before this process tries them


def carry_out(
    dialogue: Dialogue, file: ConfigEditor, service: systemd.InstalledService, mosquitto: NewMosquitto | None
) -> None:
    """Install the broker, write the file and start the service. After a failure, undo what was done."""
    with contextlib.ExitStack() as undo:
        if mosquitto:
            dialogue.tell("setup.installing_mosquitto")
            undo.callback(_quietly, mosquitto.remove)
            mosquitto.install()
            mosquitto.prove_logins()
            prove(file.section("mqtt"))
        will_start = service.exists and not file.mistakes() and (file.is_changed or not service.was_running)
        if will_start:
            undo.callback(_quietly, service.put_back)
        if file.is_changed:
            file.save()
            undo.callback(file.restore)
        if will_start:
            service.start()
        undo.pop_all()


def fill_the_dashboard(dialogue: Dialogue, settings: Settings, sources: Sequence[Key]) -> None:
    """Add the channels to Home Assistant's Energy dashboard. A failure is only told."""
    try:
        with HomeAssistant(settings.homeassistant) as home:
            energy.add_water_sources(home, settings, sources)
    except HomeAssistantUnavailable as failure:
        dialogue.tell("setup.no_dashboard", detail=str(failure))
    else:
        dialogue.tell("setup.sources_added", count=len(sources))


def show_readings(dialogue: Dialogue, settings: Settings, *, through_the_service: bool) -> None:
    plant = Plant(settings)
    give_up = plant.clock.monotonic()
    if through_the_service:
        give_up += _SERVICE_START
        plant.clock.sleep(_HEAD_START)
    for meter in plant.meters.values():
        try:
            for values in _read(settings, meter.id, give_up)["channels"]:
                dialogue.tell(
                    "setup.reading", name=meter.info.title(values["channel"]), values=describe(dialogue, values)
                )
        except Failure as failure:
            dialogue.tell("setup.no_reading", name=meter.info.name, detail=str(failure))


def show_where_to_look(
    dialogue: Dialogue, file: ConfigEditor, service: systemd.InstalledService, mosquitto: NewMosquitto | None
) -> None:
    settings = file.settings()
    command = f"sudo {NAME}" if service.exists else NAME
    option = "" if service.exists else f" --config {file.path}"
    if not service.exists:
        dialogue.tell("setup.look_run", command=f"{NAME} run{option}")
    if web := settings.web:
        is_everywhere = web.listen[0] in ("0.0.0.0", "::")
        dialogue.tell(
            "setup.look_page", url=f"http://{systemd.address()}:{web.listen[1]}/" if is_everywhere else web.url
        )
    if url := settings.homeassistant.url:
        dialogue.tell(
            "setup.look_energy", url=websocket_urls(url)[-1].replace("ws", "http", 1).replace("api/websocket", "energy")
        )
    if mosquitto and mosquitto.has_home_assistant:
        dialogue.tell("setup.look_integration", host=systemd.address(), port=mosquitto.port, user=HOME_ASSISTANT)
    first = next(iter(settings.meters))
    dialogue.tell("setup.look_report", command=f"{command} report {first}{option}")
    dialogue.tell("setup.look_verify", command=f"{command} verify {first}{option}")
    if service.exists:
        dialogue.tell("setup.look_log", command=f"sudo journalctl -u {NAME} -f")


def _read(settings: Settings, meter_id: str, give_up: float) -> dict[str, Any]:
    while True:
        plant = Plant(settings)
        try:
            with CommandRunner(plant, attempts=3) as runner:
                return runner.run(plant.meters[meter_id], "read", {})
        except PortHeld:  # The service has yet to reach the broker.
            if plant.clock.monotonic() > give_up:
                raise
            plant.clock.sleep(1)


def _quietly(undo: Callable[[], None]) -> None:
    """Undo one step and ignore its failure, since the failure that is being undone is the one to report."""
    with contextlib.suppress(Failure, OSError):
        undo()

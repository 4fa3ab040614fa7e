"""`demo`: the real agent on simulated meters, seen through MQTT."""

import contextlib
import math
import socket
import tempfile
import time
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from agent.cli.demo.past import invent_a_past
from agent.cli.demo.view import DemoView
from agent.cli.process import StopSignal
from agent.clock import host_zone
from agent.config.load import validate, with_environment
from agent.homeassistant.discovery import config_topic, device_id
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import ConnectionLost, Session
from agent.mqtt.topics import AGENT
from agent.service import Service
from agent.settings import Settings
from agent.simulator import waterworks
from agent.simulator.broker import embedded_broker, free_port
from agent.simulator.wire import Wire

_INTERVAL = 4
_BACKFILL_DAYS = 1  # The rest of the past is put straight into the ledger.
_USUAL_PORT = 8080
_REDRAW = 0.5  # seconds
_BUS_TIMEOUT = 5.0  # No simulated meter is silent, so a late reply only means that this host is busy.


def main(arguments: Namespace) -> bool:
    stop = StopSignal()
    with contextlib.ExitStack() as stack:
        lines = waterworks.lines(host_zone())
        ports = {bus: stack.enter_context(Wire(meters)).port for bus, meters in lines.items()}
        state_dir = stack.enter_context(tempfile.TemporaryDirectory())
        settings = _settings(arguments, ports, state_dir, _page_port(stack))
        meters = (meter for line in lines.values() for meter in line)
        invent_a_past(settings, dict(zip(settings.meters, meters, strict=True)), time.time())
        if not arguments.broker:
            stack.enter_context(embedded_broker(settings.mqtt.port))
        view = DemoView(settings)
        session = connect_as_visitor(settings.mqtt, view.take)
        stack.callback(session.close)
        session.subscribe(f"{settings.mqtt.base_topic}/#", 1)
        if arguments.remove:
            stack.callback(_remove_devices, settings, session, view)
        service = Service(settings)
        service.start()
        stack.callback(service.stop)
        stack.enter_context(view)
        end_at = time.monotonic() + (arguments.seconds or math.inf)
        while time.monotonic() < end_at and not stop.wait(_REDRAW):
            view.draw()
    return not stop.has_crashed


def _settings(arguments: Namespace, ports: dict[str, str], state_dir: str, page_port: int) -> Settings:
    """Make the demo's settings.

    The environment may add a password or a token, but never points the demo at a real agent's topics or files.
    """
    data = with_environment({"interval": _INTERVAL, "history": {"backfill_days": _BACKFILL_DAYS}})
    mqtt: dict[str, Any] = {"host": "127.0.0.1", "port": free_port()}
    if arguments.broker:
        host, colon, port = arguments.broker.rpartition(":")
        place = {"host": host.strip("[]"), "port": port} if colon else {"host": arguments.broker}
        mqtt = {**data.get("mqtt", {}), **place, "client_id": None}
    data.pop("timezone", None)
    data |= tomllib.loads(waterworks.configuration(ports, 9600))
    for bus in data["buses"].values():
        bus["timeout"] = _BUS_TIMEOUT
    data |= {"mqtt": {**mqtt, "base_topic": arguments.base_topic}, "state_dir": state_dir}
    data["web"] = {"listen": f"127.0.0.1:{page_port}"}
    return validate({**data, "clock": {"trust_host": True}}, Path("The demo"))


def _page_port(stack: contextlib.ExitStack) -> int:
    """Choose a port for the page: 8080 if that is free."""
    try:
        # The page opens its port seconds later. Holding its UDP twin keeps a second demo from choosing it meanwhile.
        stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", _USUAL_PORT))
        with socket.create_server(("127.0.0.1", _USUAL_PORT)):
            return _USUAL_PORT
    except OSError:
        return free_port()


def _remove_devices(settings: Settings, session: Session, view: DemoView) -> None:
    """Clear the demo's retained topics, which takes its devices out of Home Assistant."""
    configs = [config_topic(settings, device_id(settings, owner)) for owner in (*settings.meters, AGENT)]
    for topic in (*configs, *sorted(view.topics)):
        with contextlib.suppress(ConnectionLost):
            session.confirm(topic, b"", retain=True)

"""The step of `setup` that asks for the broker and its login, and tries them."""

import contextlib
import re

from agent.cli.config_editor import ConfigEditor
from agent.cli.setup.dialogue import SKIP, Dialogue
from agent.cli.setup.mosquitto import HOME_ASSISTANT, NewMosquitto
from agent.errors import Failure
from agent.language import Text
from agent.mqtt.broker_check import BrokerCheck, Need
from agent.mqtt.client.connect import LoginRefused
from agent.mqtt.client.session import BrokerUnavailable
from agent.mqtt.topics import AGENT, Topics
from agent.settings import MqttSettings

_TLS_PORT = 8883

Keys = dict[str, object]


def choose_broker(dialogue: Dialogue, file: ConfigEditor, given: str | None) -> NewMosquitto | None:
    """Put a broker into the draft. Return the Mosquitto that is to be installed, if any."""
    present: MqttSettings = file.section("mqtt")
    default = given or _address(present)
    while True:
        question = Text("setup.broker")
        keys = (
            _keys(file, given) if given else dialogue.ask_until_valid(question, default, lambda own: _keys(file, own))
        )
        if keys is None:
            return None
        try:
            if proved := _log_in(dialogue, file, keys):
                _write(file, proved)
            return None
        except BrokerUnavailable as failure:
            if dialogue.is_unattended and given:
                raise Failure(f"{failure}. Nothing was changed") from failure
            settings = file.section("mqtt", **keys)
            is_absent = isinstance(failure.__cause__, ConnectionRefusedError)
            dialogue.tell(
                "setup.no_broker" if is_absent else "setup.broker_failed",
                broker=_address(settings),
                detail=str(failure),
            )
        if dialogue.is_unattended:
            return None
        if NewMosquitto.would_serve(settings) and dialogue.confirm(Text("setup.install_mosquitto"), default=True):
            mosquitto = NewMosquitto(file.section("homeassistant"), settings, _home_assistants_password(dialogue))
            _write(file, keys | mosquitto.login)
            return mosquitto
        if dialogue.confirm(Text("setup.keep_unproved"), default=False):
            _write(file, keys)
            return None
        given, default = None, ""


def prove(settings: MqttSettings) -> list[str]:
    """Try the agent's topics, and return what the broker refuses. Raise BrokerUnavailable if it takes no connection."""
    topics = Topics(settings.base_topic)
    with contextlib.closing(BrokerCheck(settings)) as broker:
        broker.subscribe(topics.command("+", "+"))
        broker.receive_commands()
        broker.publish([Need(topics.state(AGENT), topics.trial(AGENT), is_alike=False)])
    return broker.refusals


def _log_in(dialogue: Dialogue, file: ConfigEditor, keys: Keys) -> Keys | None:
    """Ask for a login until one works, and return its keys. Return None if the user gives up."""
    while True:
        settings = file.section("mqtt", **keys)
        try:
            refusals = prove(settings)
        except LoginRefused:
            if dialogue.is_unattended:
                raise
            dialogue.tell("setup.login_refused" if settings.username else "setup.login_needed")
        else:
            dialogue.tell("setup.broker_works", broker=_address(settings))
            for refusal in refusals:
                dialogue.tell("setup.broker_refuses", detail=refusal)
            if not (refusals and dialogue.confirm(Text("setup.another_login"), default=False)):
                return keys
        if (username := dialogue.ask(Text("setup.username"))) in ("", SKIP):
            return None
        password = dialogue.ask_secret(Text("setup.password"))
        keys = keys | {"username": username, "password": "".join(filter(str.isprintable, password))}


def _keys(file: ConfigEditor, typed: str) -> Keys:
    """Turn a typed address into keys of the [mqtt] table. Raise BadRequest if it is no address."""
    present = file.section("mqtt")
    if typed == _address(present):
        return {}
    parts = re.fullmatch(r"(?:(mqtts?|tcp)://)?(\[.*\]|[^:]*)(?::([0-9]+))?/?", typed)
    scheme, host, port = parts.groups() if parts else (None, typed, None)
    keys: Keys = {"host": str(host).strip("[]")}
    if scheme == "mqtts" or port == str(_TLS_PORT):
        keys["tls"] = True
    if port or file.get("mqtt", "port"):
        keys["port"] = int(port or (_TLS_PORT if present.tls or "tls" in keys else 1883))
    file.section("mqtt", **keys)
    return keys


def _home_assistants_password(dialogue: Dialogue) -> str:
    dialogue.tell("setup.mosquitto_logins", user=HOME_ASSISTANT)
    return dialogue.ask_new_password(Text("setup.mosquitto_password", user=HOME_ASSISTANT))


def _address(settings: MqttSettings) -> str:
    return f"[{settings.host}]:{settings.port}" if ":" in settings.host else f"{settings.host}:{settings.port}"


def _write(file: ConfigEditor, keys: Keys) -> None:
    for key, value in keys.items():
        file.set("mqtt", key, to=value)

"""Installs Mosquitto on a host that has none, with logins and the access list."""

import os
import secrets
import shutil
from pathlib import Path

from pydantic import SecretStr

from agent import NAME
from agent.cli import systemd
from agent.errors import Failure
from agent.mqtt.client.connect import LoginRefused, connect_as_visitor
from agent.settings import HomeAssistantSettings, MqttSettings
from agent.settings.addresses import is_loopback
from agent.util.files import replacing

HOME_ASSISTANT = "homeassistant"
_FOLDER = Path("/etc/mosquitto")
_SETTINGS, _PASSWORDS, _ACCESS = _FOLDER / f"conf.d/{NAME}.conf", _FOLDER / f"{NAME}.passwd", _FOLDER / f"{NAME}.acl"


class NewMosquitto:
    """A Mosquitto that is yet to be installed, with a login for the agent and perhaps one for Home Assistant."""

    def __init__(self, home: HomeAssistantSettings, mqtt: MqttSettings, home_assistants_password: str) -> None:
        self.port = mqtt.port
        self.has_home_assistant = bool(home_assistants_password)
        self._mqtt = mqtt
        self._passwords = {NAME: secrets.token_urlsafe(18)}
        if self.has_home_assistant:
            self._passwords[HOME_ASSISTANT] = home_assistants_password
        self._topics = {f" {NAME}/": f" {mqtt.base_topic}/", " homeassistant/": f" {home.discovery_prefix}/"}

    @staticmethod
    def would_serve(settings: MqttSettings) -> bool:
        """Whether installing one would give the broker of these settings.

        That is never so where there is a Mosquitto already, or the settings of one.
        """
        is_there = _FOLDER.exists() or shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
        can_install = os.geteuid() == 0 and shutil.which("apt-get") and systemd.has_systemd()
        return bool(can_install and not is_there and is_loopback(settings.host) and not settings.tls)

    @property
    def login(self) -> dict[str, object]:
        """The agent's login, as keys of the [mqtt] table."""
        return {"username": NAME, "password": self._passwords[NAME]}

    def install(self) -> None:
        systemd.run("apt-get", "update")
        systemd.run("apt-get", "install", "--yes", "mosquitto")
        access = Path(__file__).with_name("mosquitto.acl").read_text()
        for usual, own in self._topics.items():
            access = access.replace(usual, own)
        _write(_ACCESS, access)
        _write(_PASSWORDS, "")
        for user, password in self._passwords.items():
            # The password is typed in: all can see a command line, and the -U option cuts it at a colon.
            systemd.run("mosquitto_passwd", str(_PASSWORDS), user, typed=f"{password}\n{password}\n")
        for path in (_ACCESS, _PASSWORDS):  # Mosquitto 2.0.21 reads them as its own user.
            shutil.chown(path, "mosquitto", "mosquitto")
        _write(_SETTINGS, f"listener {self.port}\npassword_file {_PASSWORDS}\nacl_file {_ACCESS}\n", 0o644)
        systemd.run("systemctl", "enable", "mosquitto")
        systemd.run("systemctl", "restart", "mosquitto")

    def prove_logins(self) -> None:
        """Log in as each user, and raise if the broker refuses one."""
        for user, password in self._passwords.items():
            settings = self._mqtt.model_copy(update={"username": user, "password": SecretStr(password)})
            try:
                connect_as_visitor(settings).close()
            except LoginRefused as refusal:
                raise Failure(f"the new broker refuses the login {user}. Try another password") from refusal

    def remove(self) -> None:
        for path in (_SETTINGS, _PASSWORDS, _ACCESS):
            path.unlink(missing_ok=True)
        systemd.run("apt-get", "purge", "--yes", "mosquitto")


def _write(path: Path, text: str, mode: int = 0o600) -> None:
    with replacing(path, mode) as file:
        file.write(text.encode())

"""This host's serial ports, under names that last, and the choice among them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agent.bus.ports.diagnosis import host_suspects
from agent.cli.config_editor import ConfigEditor
from agent.cli.scan.search import bus_settings
from agent.cli.scan.tables import bus_on
from agent.cli.setup.dialogue import Dialogue
from agent.errors import BadRequest
from agent.language import Text

_DEVICES = re.compile(r"tty(USB|ACM|AMA|SC|S)[0-9]+")


class SerialPort(NamedTuple):
    """A port of this host, with what may keep it from working."""

    name: str
    obstacles: list[str]


def serial_ports(root: Path = Path("/")) -> list[SerialPort]:
    devices = sorted(
        path for path in (root / "dev").iterdir() if _DEVICES.fullmatch(path.name) and _is_real(path, root)
    )
    names = [_lasting_name(device, root) for device in devices]
    return [SerialPort(name, host_suspects(name, root / "proc")) for name in names]


def choose_ports(dialogue: Dialogue, file: ConfigEditor, *, has_default: bool = True) -> list[str]:
    """List the host's ports, and ask which to scan."""
    ports = serial_ports()
    free = []
    for number, port in enumerate(ports, start=1):
        bus = bus_on(file, {"port": port.name})
        # On a configured port, the program that holds it is most likely the agent.
        remarks = [Text("setup.port_configured", bus=bus)] if bus else port.obstacles
        print("\n     ".join([f"{number:>3}. {port.name}", *map(dialogue.language.show, remarks)]))
        if not remarks:
            free.append(str(number))
    if not ports:
        dialogue.tell("setup.no_ports")
    dialogue.tell("setup.port_hint")
    default = free[0] if has_default and len(free) == 1 else ""
    return dialogue.ask_until_valid(Text("setup.which_ports"), default, lambda typed: _chosen(typed, ports)) or []


def lasting(typed: str, ports: Sequence[SerialPort]) -> str:
    """Return a name for a typed port that survives replugging. Raise BadRequest if it is no port."""
    port = bus_settings({"port": typed}).port
    may_be_renumbered = re.fullmatch(r"/dev/tty(USB|ACM)[0-9]+", port)
    return next((own.name for own in ports if may_be_renumbered and os.path.realpath(own.name) == port), port)


def _chosen(typed: str, ports: Sequence[SerialPort]) -> list[str]:
    numbered = {str(number): port.name for number, port in enumerate(ports, start=1)}
    chosen = []
    for word in typed.replace(",", " ").split():
        try:
            chosen.append(numbered.get(word) or lasting(re.sub(r"^(?=[\w.-]+:[0-9]+$)", "socket://", word), ports))
        except BadRequest:
            raise BadRequest(Text("setup.no_such_port", port=word)) from None
    return chosen


def _is_real(device: Path, root: Path) -> bool:
    """Whether a device has hardware. The kernel makes a few ttyS whether or not there is any."""
    kind = root / "sys/class/tty" / device.name / "type"
    return not (kind.exists() and kind.read_text().strip() == "0")


def _lasting_name(device: Path, root: Path) -> str:
    """Find the link to a device that survives replugging.

    Cheap adapters have no serial number, so two of them share one name under by-id.
    """
    usb = (root / "sys/class/tty" / device.name / "device").resolve()
    has_serial_number = any((folder / "serial").is_file() for folder in list(usb.parents)[:2])
    by_id = ["serial/by-id/*"] if has_serial_number else []
    patterns = [*by_id, "serial/by-path/*", "serial[0-9]"]
    links = (link for pattern in patterns for link in sorted((root / "dev").glob(pattern)))
    return str(next((link for link in links if link.resolve() == device.resolve()), device))

"""Why a port does not open, or opens and hears nothing. Each explanation includes its cure."""

import contextlib
import errno
import grp
import os
import pwd
from pathlib import Path

from agent.errors import PortHeld, PortUnavailable
from agent.language import Text

_PI_5_DEBUG_UART = "ttyAMA10"


def explain_open_error(port: str, error: Exception) -> PortUnavailable:
    if "://" in port:
        reason = getattr(error, "strerror", None) or error
        return PortUnavailable(f"cannot connect to {port}: {reason}. Check the gateway's address and power")
    number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        holder = ", ".join(other_holders(port)) or "another program"
        return PortHeld(f"{port} is in use by {holder}. Stop that program, or give it another port")
    if number == errno.ENOENT:
        cause = (
            "it does not exist. Plug the adapter in and use its name under /dev/serial/by-id, "
            "or for a HAT enable the serial port with raspi-config"
        )
    elif number in (errno.EACCES, errno.EPERM):
        cause = f"permission denied. Run `sudo usermod -aG {_group_of(port)} {_user()}`, then log in or start anew"
    else:
        cause = f"{error}. Check that it is a serial port and can do this baud rate and parity"
    return PortUnavailable(" ".join([f"cannot open {port}: {cause}.", *host_suspects(port)]))


def explain_telnet(url: str) -> str:
    return Text("warning.telnet", port=url)


def explain_modbus_tcp(url: str) -> str:
    return (
        f"The gateway at {url} is in Modbus TCP mode, which cannot carry these meters' frames. "
        "Put it in transparent mode, which may be called raw, TCP server, RTU over TCP or protocol none"
    )


def explain_hanging_up(url: str) -> str:
    return (
        f"The gateway at {url} accepts the connection and hangs up: its port is in use by another client, "
        "or it cannot open its serial line. Stop that client, or look in the gateway's log"
    )


def host_suspects(port: str, proc: Path = Path("/proc")) -> list[str]:
    """List what on this host could keep the meters' replies from the agent."""
    if "://" in port:
        return []
    device = Path(os.path.realpath(port)).name
    suspects: list[str] = [Text("scan.debug_port", port=port)] if device == _PI_5_DEBUG_UART else []
    with contextlib.suppress(OSError):
        if any(line.split()[:1] == [device] for line in (proc / "consoles").read_text().splitlines()):
            suspects.append(Text("scan.console", port=port))
    if holders := other_holders(port, proc):
        suspects.append(Text("scan.held", port=port, holders=", ".join(holders)))
    return suspects


def other_holders(port: str, proc: Path = Path("/proc")) -> list[str]:
    """Name the other processes that have the port open, among those that this user may inspect."""
    device = os.path.realpath(port)
    holders = []
    for process in proc.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = {os.path.realpath(descriptor) for descriptor in (process / "fd").iterdir()}
            # A program like socat holds both ends of its pseudo-terminal, and takes no replies.
            is_the_far_end = device.startswith("/dev/pts/") and any(file.endswith("/ptmx") for file in files)
            if device in files and int(process.name) != os.getpid() and not is_the_far_end:
                holders.append(f"{(process / 'comm').read_text().strip()} (process {process.name})")
    return holders


def _user() -> str:
    with contextlib.suppress(KeyError):
        return pwd.getpwuid(os.geteuid()).pw_name
    return "USER"


def _group_of(port: str) -> str:
    with contextlib.suppress(OSError, KeyError):
        if (group := os.stat(port).st_gid) != 0:
            return grp.getgrgid(group).gr_name
    return "dialout"

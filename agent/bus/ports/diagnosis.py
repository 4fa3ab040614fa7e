"""Why a port does not open, or opens and hears nothing.

Finds out whether a gateway through which no meter answers is transparent at all.

If it is, every meter hears the probes. To them these are Modbus reads with a wrong CRC, and hold no ЭХО command.
"""

import contextlib
import errno
import grp
import os
import pwd
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from agent.bus.ports.port import TELNET_OFFER, Port
from agent.clock import Clock
from agent.errors import PortHeld, PortUnavailable
from agent.language import Text
from agent.protocols import echo

_PI_5_DEBUG_UART = "ttyAMA10"

_HEADER = b"\xf7\x03\x00\x00\x00"  # a transaction, Modbus, and the high byte of the length
_READS = (b"\x03\x02\x00\x00\x02", b"\x65")  # a US800's flow, and an ЭХО's identity
# A refusal, or the reply to either read. Their lengths differ from those of a probe that is echoed.
_MODBUS_TCP_REPLY = re.compile(re.escape(_HEADER) + rb"(\x03.[\x83\xe5]|\x07.\x03|\x09.\x65)", re.DOTALL)
# Seconds.
_FIRST_WORD, _BETWEEN_PROBES, _LAST_REPLY = 0.25, 0.4, 1.7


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
    """What on this host could keep the meters' replies from the agent, each with its cure."""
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
    """Sees only the processes that this user may inspect."""
    device = os.path.realpath(port)
    holders = []
    for process in proc.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = {os.path.realpath(descriptor) for descriptor in (process / "fd").iterdir()}
            is_the_far_end = device.startswith("/dev/pts/") and any(file.endswith("/ptmx") for file in files)  # socat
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


def judge_first_word(port: Port, name: str, clock: Clock) -> str | None:
    """Listens to a new connection, on which a transparent gateway has nothing to say."""
    try:
        return explain_telnet(name) if TELNET_OFFER.match(b"".join(_listen(port, _FIRST_WORD, clock))) else None
    except PortUnavailable:
        return explain_hanging_up(name)


def try_modbus_tcp(port: Port, name: str, addresses: Sequence[int], clock: Clock) -> str | None:
    requests, heard = probes(addresses), b""
    for number, request in enumerate(requests, start=1):
        port.write(request)
        for chunk in _listen(port, _BETWEEN_PROBES if number < len(requests) else _LAST_REPLY, clock):
            heard = heard[-len(_HEADER) - 3 :] + chunk
            if _MODBUS_TCP_REPLY.search(heard):
                return explain_modbus_tcp(name)
    return None


def probes(addresses: Sequence[int]) -> list[bytes]:
    requests = (_HEADER + bytes([1 + len(read), address]) + read for address in addresses for read in _READS)
    return [request for request in requests if echo.is_harmless(request)]


def _listen(port: Port, seconds: float, clock: Clock) -> Iterator[bytes]:
    deadline = clock.monotonic() + seconds
    while (left := deadline - clock.monotonic()) > 0:
        yield port.read(left)

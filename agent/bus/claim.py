"""Keeps this host's other flowmeter2mqtt processes off a port."""

import errno
import socket
import sys
import zlib

from agent import NAME
from agent.errors import PortHeld


def claim(port: str) -> socket.socket | None:
    """A lock that also covers gateways, needs no file and ends with its process: an abstract socket."""
    if sys.platform != "linux":
        return None
    lock = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        lock.bind(f"\0{NAME}:{zlib.crc32(port.encode()):08x}:{port[-20:]}")
    except OSError as error:
        lock.close()
        if error.errno == errno.EADDRINUSE:
            raise PortHeld(f"{port} is in use by another {NAME} process. Stop it first") from error
        return None
    return lock

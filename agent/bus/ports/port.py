"""The small interface that every kind of port has, and the plain kinds: a serial device and a TCP socket.

An open port raises only PortUnavailable.
"""

import contextlib
import errno
import os
import re
import socket
import sys
import termios
import time
import zlib
from typing import Protocol
from urllib.parse import urlsplit

import serial
import serial.rs485

from agent import NAME
from agent.bus.ports.direction import Switch, direction_switch
from agent.errors import PortHeld, PortUnavailable
from agent.settings import BusSettings
from agent.util.descriptors import is_readable

# pyserial lets termios.error through, which is no OSError, and raises ValueError for unsupported modes.
PORT_ERRORS = (OSError, termios.error, ValueError)
TELNET_OFFER = re.compile(rb"\xff[\xfb-\xfe].", re.DOTALL)

_CONNECT_TIMEOUT = 3.0
_TWO_OFFERS = 6  # bytes. One offer could be line noise before a reply from address 251
_RELEASE_MARGIN = 0.5  # characters, for the UART's start and the error of its clock


class Port(Protocol):
    def write(self, data: bytes) -> None: ...

    def read(self, timeout: float) -> bytes:
        """Return the bytes that have arrived, as soon as any have. Return none after `timeout` seconds."""

    def close(self) -> None: ...


class _DescriptorPort:
    """A port that reads and writes its descriptor itself, as pyserial reconfigures a device for each new timeout."""

    _why_it_ended = "it was unplugged or closed, or another program is reading it"

    def __init__(self, name: str, descriptor: int) -> None:
        self._name = name
        self._descriptor = descriptor

    def write(self, data: bytes) -> None:
        try:
            if os.write(self._descriptor, data) < len(data):
                raise OSError("it takes no more data")
        except OSError as error:
            raise self._lost(error) from error

    def read(self, timeout: float) -> bytes:
        try:
            if not is_readable(self._descriptor, timeout):
                return b""
            if data := os.read(self._descriptor, 4096):
                return data
            raise OSError(self._why_it_ended)
        except PORT_ERRORS as error:
            raise self._lost(error) from error

    def close(self) -> None:
        """Forget the descriptor's number, which the next file to be opened gets."""
        self._descriptor = -1

    def _lost(self, error: Exception) -> PortUnavailable:
        return PortUnavailable(f"lost {self._name}: {getattr(error, 'strerror', None) or error}")


class DevicePort(_DescriptorPort):
    """A serial device of this host, such as a HAT or a USB adapter."""

    def __init__(self, settings: BusSettings) -> None:
        self._serial = serial.Serial(
            baudrate=settings.baud, parity=settings.parity[0].upper(), stopbits=settings.stop_bits, exclusive=True
        )
        self._serial.port = settings.port
        if settings.direction == "rts":
            self._serial.rts = settings.transmit_level == "low"  # Opening would otherwise seize the bus.
        self._serial.open()
        try:
            self._switch: Switch | None = direction_switch(settings, self._serial)
        except BaseException:
            self._serial.close()
            raise
        self._character = settings.bits_per_character / settings.baud
        super().__init__(settings.port, self._serial.fileno())

    def write(self, data: bytes) -> None:
        if self._switch is None:
            return super().write(data)
        try:
            self._switch.transmit(True)
            try:
                super().write(data)
                # tcdrain would wake on the kernel's next tick, and by then the meter may be answering.
                time.sleep((len(data) + _RELEASE_MARGIN) * self._character)
            finally:
                self._switch.transmit(False)
        except PORT_ERRORS as error:
            raise self._lost(error) from error
        return None

    def close(self) -> None:
        super().close()
        with contextlib.suppress(*PORT_ERRORS):
            self._serial.close()
        if self._switch is not None:
            self._switch.release()


class SocketPort(_DescriptorPort):
    """A TCP connection that carries the line's bytes."""

    _why_it_ended = "the gateway hung up"

    def __init__(self, name: str, connection: socket.socket) -> None:
        self._socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        super().__init__(name, connection.fileno())

    def close(self) -> None:
        super().close()
        self._socket.close()


class TransparentPort(SocketPort):
    """A `socket://` gateway. It notices a Telnet port, which carries most frames and spoils each that holds an FF."""

    def __init__(self, settings: BusSettings) -> None:
        super().__init__(settings.port, connect(settings.port))
        self._first_bytes = b""

    @property
    def is_telnet(self) -> bool:
        return all(TELNET_OFFER.match(self._first_bytes, at) for at in (0, _TWO_OFFERS // 2))

    def read(self, timeout: float) -> bytes:
        data = super().read(timeout)
        if len(self._first_bytes) < _TWO_OFFERS:
            self._first_bytes += data
        return data


def connect(url: str) -> socket.socket:
    parts = urlsplit(url)
    return socket.create_connection((parts.hostname, parts.port or 0), _CONNECT_TIMEOUT)


def claim(port: str) -> socket.socket | None:
    """Lock a port against this host's other flowmeter2mqtt processes, or raise PortHeld.

    The lock is an abstract socket, which also covers gateways, needs no file and ends with its process.
    """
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

"""The small interface that every kind of port has, and the plain kinds. An open port raises only PortUnavailable."""

import contextlib
import os
import re
import socket
import termios
import time
from typing import Protocol
from urllib.parse import urlsplit

import serial

from agent.bus.descriptors import is_readable
from agent.bus.direction import Switch, direction_switch
from agent.config.schema import BusSettings
from agent.errors import PortUnavailable

# pyserial lets termios.error through, which is no OSError, and raises ValueError for unsupported modes.
PORT_ERRORS = (OSError, termios.error, ValueError)
TELNET_OFFER = re.compile(rb"\xff[\xfb-\xfe].", re.DOTALL)

_CONNECT_TIMEOUT = 3.0
_TWO_OFFERS = 6  # bytes. One offer could be line noise before a reply from address 251
_RELEASE_MARGIN = 0.5  # characters, for the UART's start and the error of its clock


class Port(Protocol):
    def write(self, data: bytes) -> None: ...

    def read(self, timeout: float) -> bytes:
        """Whatever has arrived, as soon as anything has. Empty after `timeout` seconds."""

    def close(self) -> None: ...


class _DescriptorPort:
    """Reads and writes the descriptor itself: pyserial cannot change a timeout without reconfiguring."""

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
        """Forgets the descriptor's number, which the next file to be opened gets."""
        self._descriptor = -1

    def _lost(self, error: Exception) -> PortUnavailable:
        return PortUnavailable(f"lost {self._name}: {getattr(error, 'strerror', None) or error}")


class DevicePort(_DescriptorPort):
    def __init__(self, settings: BusSettings) -> None:
        self._serial = serial.Serial(
            baudrate=settings.baud, parity=settings.parity[0].upper(), stopbits=settings.stop_bits, exclusive=True
        )
        self._serial.port = settings.port
        if settings.direction == "rts":
            self._serial.rts = settings.transmit_level == "low"  # or opening it would seize the bus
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
                # Not tcdrain, which wakes on the kernel's ticks: by then the meter may be answering.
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
    """Notices a Telnet port, which carries most frames and spoils each one that holds an FF."""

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

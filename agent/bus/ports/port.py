"""The small interface that every kind of port has, and the plain kinds. An open port raises only PortUnavailable.

Turning an RS-485 transceiver between sending and listening.

Keeps this host's other flowmeter2mqtt processes off a port.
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


class Switch(Protocol):
    def transmit(self, on: bool) -> None: ...

    def release(self) -> None: ...


def direction_switch(settings: BusSettings, port: serial.Serial) -> Switch | None:
    """Leaves the transceiver listening. None when the hardware or the kernel will do the turning."""
    high = settings.transmit_level == "high"
    try:
        if settings.direction == "kernel":
            port.rs485_mode = serial.rs485.RS485Settings(rts_level_for_tx=high, rts_level_for_rx=not high)
        elif settings.direction == "rts":
            return _Rts(port, high)
        elif settings.direction == "gpio":
            return _Gpio(settings, high)
    except (OSError, ValueError) as error:
        raise PortUnavailable(
            f'direction = "{settings.direction}" does not work on {settings.port}: {error}. '
            'Most HATs and USB adapters need "auto"; a pin needs a user in the gpio group'
        ) from error
    return None


class _Rts:
    def __init__(self, port: serial.Serial, high: bool) -> None:
        self._port = port
        self._high = high
        self.transmit(False)

    def transmit(self, on: bool) -> None:
        self._port.rts = on == self._high

    def release(self) -> None:
        """RTS goes with the port."""


class _Gpio:
    def __init__(self, settings: BusSettings, high: bool) -> None:
        try:
            import gpiod
            from gpiod.line import Direction, Value
        except ImportError as error:
            raise PortUnavailable(
                'direction = "gpio" needs libgpiod 2\'s bindings: install flowmeter2mqtt with its [gpio] extra'
            ) from error
        self._pin = settings.gpio_pin
        self._values = {True: Value.ACTIVE, False: Value.INACTIVE}
        line = gpiod.LineSettings(direction=Direction.OUTPUT, output_value=Value.INACTIVE, active_low=not high)
        self._request = gpiod.request_lines(settings.gpio_chip, consumer="flowmeter2mqtt", config={self._pin: line})

    def transmit(self, on: bool) -> None:
        self._request.set_value(self._pin, self._values[on])

    def release(self) -> None:
        self._request.release()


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

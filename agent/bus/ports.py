"""The three kinds of port behind one small interface. Each raises only PortUnavailable."""

import contextlib
import os
import select
import socket
import termios
import time
from typing import Protocol
from urllib.parse import urlsplit

import serial

from agent.bus.diagnosis import explain_open_error
from agent.bus.direction import Switch, direction_switch
from agent.config.schema import BusSettings
from agent.errors import PortUnavailable

# pyserial lets termios.error through, which is no OSError, and raises ValueError for unsupported modes.
_PORT_ERRORS = (OSError, termios.error, ValueError)
_CONNECT_TIMEOUT = 3.0


class Port(Protocol):
    def write(self, data: bytes) -> None: ...

    def read(self, timeout: float) -> bytes:
        """Whatever has arrived, as soon as anything has. Empty after `timeout` seconds."""

    def close(self) -> None: ...


def open_port(settings: BusSettings) -> Port:
    try:
        if settings.port.startswith("socket://"):
            return _SocketPort(settings)
        if settings.port.startswith("rfc2217://"):
            return _Rfc2217Port(settings)
        return _DevicePort(settings)
    except _PORT_ERRORS as error:
        raise explain_open_error(settings.port, error) from error


def _unopened_serial(settings: BusSettings, timeout: float) -> serial.Serial:
    port = serial.serial_for_url(
        settings.port,
        do_not_open=True,
        baudrate=settings.baud,
        parity=settings.parity[0].upper(),
        stopbits=settings.stop_bits,
        timeout=timeout,
    )
    if settings.direction == "rts":
        port.rts = settings.transmit_level == "low"  # or opening it would seize the bus
    return port


class _DescriptorPort:
    """Reads and writes the descriptor itself: pyserial cannot change a timeout without reconfiguring."""

    def __init__(self, name: str, descriptor: int) -> None:
        self._name = name
        self._descriptor = descriptor

    def write(self, data: bytes) -> None:
        try:
            if os.write(self._descriptor, data) < len(data):
                raise OSError("it takes no more data")
        except OSError as error:
            raise _lost(self._name, error) from error

    def read(self, timeout: float) -> bytes:
        try:
            if not select.select([self._descriptor], (), (), timeout)[0]:
                return b""
            if data := os.read(self._descriptor, 4096):
                return data
            raise OSError("it was unplugged or closed, or another program is reading it")
        except _PORT_ERRORS as error:
            raise _lost(self._name, error) from error


class _DevicePort(_DescriptorPort):
    def __init__(self, settings: BusSettings) -> None:
        self._serial = _unopened_serial(settings, timeout=0)
        self._serial.exclusive = True
        self._serial.open()
        try:
            self._switch: Switch | None = direction_switch(settings, self._serial)
        except BaseException:
            self._serial.close()
            raise
        super().__init__(settings.port, self._serial.fileno())

    def write(self, data: bytes) -> None:
        if self._switch is None:
            return super().write(data)
        try:
            self._switch.transmit(True)
            try:
                super().write(data)
                self._serial.flush()
            finally:
                self._switch.transmit(False)
        except _PORT_ERRORS as error:
            raise _lost(self._name, error) from error
        return None

    def close(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.close()
        if self._switch is not None:
            self._switch.release()


class _SocketPort(_DescriptorPort):
    def __init__(self, settings: BusSettings) -> None:
        url = urlsplit(settings.port)
        self._socket = socket.create_connection((url.hostname, url.port or 0), _CONNECT_TIMEOUT)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setblocking(False)
        super().__init__(settings.port, self._socket.fileno())

    def close(self) -> None:
        self._socket.close()


class _Rfc2217Port:
    _GLANCE = 0.005  # the one timeout it ever gets, as each change costs a negotiation

    def __init__(self, settings: BusSettings) -> None:
        self._name = settings.port
        self._serial = _unopened_serial(settings, timeout=self._GLANCE)
        self._serial.open()

    def write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except _PORT_ERRORS as error:
            raise _lost(self._name, error) from error

    def read(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        try:
            while self._serial.in_waiting or time.monotonic() < deadline:
                if data := self._serial.read(self._serial.in_waiting or 1):
                    return data
        except _PORT_ERRORS as error:
            raise _lost(self._name, error) from error
        return b""

    def close(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.close()


def _lost(name: str, error: Exception) -> PortUnavailable:
    return PortUnavailable(f"lost {name}: {getattr(error, 'strerror', None) or error}")

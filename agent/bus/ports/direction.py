"""Turns an RS-485 transceiver between sending and listening, where its hardware does not do that by itself."""

from typing import Protocol

import serial
import serial.rs485

from agent.errors import PortUnavailable
from agent.settings import BusSettings


class Switch(Protocol):
    """The pin that drives the transceiver's DE and RE."""

    def transmit(self, on: bool) -> None: ...

    def release(self) -> None: ...


def direction_switch(settings: BusSettings, port: serial.Serial) -> Switch | None:
    """Make the configured switch, and leave it listening. Return None if the hardware or the kernel does that."""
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
        """Do nothing, as RTS is released with the port."""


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

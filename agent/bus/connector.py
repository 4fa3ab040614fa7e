"""Keeps one port open. The code for each kind of network port is imported only where a bus needs it."""

import contextlib
import socket
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from agent.bus.ports.diagnosis import explain_open_error
from agent.bus.ports.gateway_probe import judge_first_word, probes, try_modbus_tcp
from agent.bus.ports.port import PORT_ERRORS, DevicePort, Port, TransparentPort, claim
from agent.clock import Clock
from agent.errors import PortUnavailable
from agent.settings import BusSettings
from agent.util.backoff import Backoff

if TYPE_CHECKING:
    from agent.bus.modems.dial_in import DialIn

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.25, 4.0
_GATEWAY_RELEASE = 0.5  # seconds in which a gateway for one client notices that it has left


OpenPort = Callable[[BusSettings], Port]


def open_port(settings: BusSettings) -> Port:
    """Open a device, or connect to a gateway. A modem makes its own connection."""
    if settings.port.startswith("rfc2217://"):
        from agent.bus.ports.rfc2217 import Rfc2217Port

        return Rfc2217Port(settings)
    return TransparentPort(settings) if settings.is_remote else DevicePort(settings)


class Connector:
    """Opens the port when it is needed, and holds back after a failure."""

    def __init__(self, settings: BusSettings, clock: Clock, open_port: OpenPort) -> None:
        self._settings = settings
        self._clock = clock
        self._open_port = open_port
        self._claim: socket.socket | None = None
        self._failure: PortUnavailable | None = None
        self._backoff = Backoff(clock, _FIRST_BACKOFF, _LONGEST_BACKOFF)
        self._is_confirmed = False
        self.port: Port | None = None
        self.dial_in = _dial_in(settings, clock) if settings.is_dial_in else None

    @property
    def retry_at(self) -> float:
        """The monotonic time before which `open` repeats its last failure. A modem's call is taken at once."""
        return 0.0 if self._has_call else self._backoff.retry_at

    def open(self) -> Port:
        if self._failure is not None and self._clock.monotonic() < self.retry_at:
            raise type(self._failure)(*self._failure.args)
        try:
            self.port = self._new_port()
        except PortUnavailable as failure:
            self.fail(failure)
            raise
        return self.port

    def fail(self, failure: PortUnavailable) -> None:
        """Close the port at once, as an unplugged adapter that is held open comes back under another name."""
        self.drop()
        self._failure = failure
        self._backoff.fail()

    def confirm(self) -> None:
        """Note that a reply has come. Opening proves little, as a busy gateway accepts and then hangs up."""
        if not self._is_confirmed:
            self._failure, self._is_confirmed = None, True
            self._backoff.reset()

    def drop(self) -> None:
        """Close the port, but keep the claim on it for the next `open`."""
        port, self.port, self._is_confirmed = self.port, None, False
        if port is not None:
            port.close()

    def close(self) -> None:
        self.drop()
        if self.dial_in:
            self.dial_in.close()
        if self._claim is not None:
            self._claim.close()
            self._claim = None

    @property
    def is_telnet(self) -> bool:
        return isinstance(self.port, TransparentPort) and self.port.is_telnet

    def diagnose(self, addresses: Sequence[int], reads: Sequence[bytes]) -> str | None:
        """Name the cause and its cure if the link itself is certainly at fault. See `Line.diagnose`."""
        if self._is_confirmed or not self._settings.port.startswith(("socket://", "listen://")):
            return None  # An RFC 2217 port says what is wrong when it is opened.
        with contextlib.suppress(PortUnavailable):
            if cause := self._probe(probes(addresses, reads)):
                return f"{cause}."
        return None

    def _probe(self, requests: Sequence[bytes]) -> str | None:
        name, clock = self._settings.label, self._clock
        if self.dial_in:  # A modem's connection cannot be opened anew at will.
            return try_modbus_tcp(self.port, name, requests, clock) if self.port else None
        self.drop()  # Our frames have put a Modbus TCP gateway out of step.
        clock.sleep(_GATEWAY_RELEASE)
        with contextlib.closing(self._new_port()) as port:
            return judge_first_word(port, name, clock) or try_modbus_tcp(port, name, requests, clock)

    @property
    def _has_call(self) -> bool:
        return self.dial_in is not None and self.dial_in.has_call

    def _new_port(self) -> Port:
        try:
            if self.dial_in:
                return self.dial_in.open()
            self._claim = self._claim or claim(self._settings.port)
            return self._open_port(self._settings)
        except PORT_ERRORS as error:
            raise explain_open_error(self._settings.port, error) from error


def _dial_in(settings: BusSettings, clock: Clock) -> "DialIn":
    from agent.bus.modems.dial_in import DialIn

    return DialIn(settings, clock)

"""A serial port behind a Telnet gateway that lets its client set the line (RFC 2217).

pyserial's client has a thread that a gateway can kill. This one has none, and takes the same URLs.
"""

import logging
import re
import time
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

from agent.bus.ports.diagnosis import explain_hanging_up
from agent.bus.ports.port import SocketPort, connect
from agent.errors import PortUnavailable
from agent.settings import BusSettings
from agent.util.log_once import LogOnce

log = logging.getLogger(__name__)
_notes = LogOnce(log, most=1000)  # It outlives the ports, which are opened again and again.

# Telnet's commands, and the options that are negotiated.
IAC, DONT, DO, WONT, WILL, SUBNEGOTIATION, _END = 255, 254, 253, 252, 251, 250, 240
_BINARY, _ECHO, _NO_GO_AHEAD, _COM_PORT = b"\x00", b"\x01", b"\x03", b"\x2c"

# The settings of the COM port option, and their values.
_BAUD, _DATA_BITS, _PARITY, _STOP_BITS, _CONTROL, _PURGE = 1, 2, 3, 4, 5, 12
_ANSWER = 100  # added to the code of a setting
_PARITIES = {"none": 1, "odd": 2, "even": 3}
_NO_FLOW_CONTROL, _DTR_ON, _RTS_ON = b"\x01", b"\x08", b"\x0b"
_BOTH_BUFFERS = b"\x03"

_TIMEOUT, _LONGEST_TIMEOUT = 3.0, 60.0  # seconds for the gateway to answer, which ?timeout= in the URL sets

_TOKEN = re.compile(
    rb"""(?P<data>[^\xff]+) | \xff(?P<escaped>\xff)
    | \xff(?P<option>[\xfb-\xfe].)
    | \xff(?P<subnegotiation>\xfa(?:[^\xff]|\xff\xff){0,255})\xff[^\xff]
    | (?P<unfinished>\xff(?:[\xfb-\xfe]|\xfa(?:[^\xff]|\xff\xff){0,255}\xff?)?\Z)
    | \xff.""",
    re.DOTALL | re.VERBOSE,
)


class TelnetCommand(NamedTuple):
    verb: int
    argument: bytes

    def encode(self) -> bytes:
        if self.verb == SUBNEGOTIATION:
            return bytes([IAC, self.verb]) + escape(self.argument) + bytes([IAC, _END])
        return bytes([IAC, self.verb]) + self.argument


_REQUESTS = [TelnetCommand(verb, option) for option in (_BINARY, _NO_GO_AHEAD) for verb in (WILL, DO)]
_REQUESTS += [TelnetCommand(WILL, _COM_PORT)]
_TOLERATED = [TelnetCommand(DO, _ECHO), TelnetCommand(DO, _COM_PORT)]


class Rfc2217Port(SocketPort):
    """A connection on which the gateway has agreed to RFC 2217, and has confirmed the line's settings."""

    def __init__(self, settings: BusSettings) -> None:
        options = parse_qs(urlsplit(settings.port).query, keep_blank_values=True)
        self._timeout = min(_LONGEST_TIMEOUT, float(options.get("timeout", [_TIMEOUT])[0]))
        self._decoder = TelnetDecoder()
        self._sent: set[TelnetCommand] = set()
        self._has_agreed: bool | None = None
        self._answers: dict[int, bytes] = {}
        super().__init__(settings.port, connect(settings.port))
        try:
            self._negotiate()
            self._set_line(settings)
        except BaseException:
            self.close()
            raise
        if self._answers.get(_CONTROL) in (None, _NO_FLOW_CONTROL) and "ign_set_control" not in options:
            _notes.report(
                f"{settings.port} does not confirm DTR and RTS, like ser2net on a pseudo-terminal. The meters need "
                "neither, and ?ign_set_control at the end of the port's URL hides this note",
                logging.INFO,
            )

    def write(self, data: bytes) -> None:
        super().write(escape(data))

    def read(self, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout  # A socket waits in real time, whatever the clock.
        data = self._receive(timeout)
        while not data and (left := deadline - time.monotonic()) > 0:
            data = self._receive(left)
        return data

    def _negotiate(self) -> None:
        self._sent.update(_REQUESTS)
        self._send_and_wait(_REQUESTS, lambda: self._has_agreed is not None)
        if not self._has_agreed:
            raise PortUnavailable(
                f"{self._name} does not speak RFC 2217. Turn that on in the gateway, "
                "or for a raw (transparent) port write socket:// in place of rfc2217://"
            )

    def _set_line(self, settings: BusSettings) -> None:
        line = {
            _BAUD: settings.baud.to_bytes(4),
            _DATA_BITS: bytes([8]),
            _PARITY: bytes([_PARITIES[settings.parity]]),
            _STOP_BITS: bytes([settings.stop_bits]),
        }
        controls = [(_CONTROL, _NO_FLOW_CONTROL), (_CONTROL, _DTR_ON), (_CONTROL, _RTS_ON), (_PURGE, _BOTH_BUFFERS)]
        commands = [
            TelnetCommand(SUBNEGOTIATION, _COM_PORT + bytes([code]) + value)
            for code, value in (*controls, *line.items())
        ]
        self._send_and_wait(commands, lambda: line.keys() <= self._answers.keys())
        if not all(self._answers.get(code, b"").startswith(value) for code, value in line.items()):
            raise PortUnavailable(
                f"{self._name} does not confirm {settings.baud} baud, parity {settings.parity} and "
                f"stop_bits = {settings.stop_bits}. Check that the gateway can do those, and lets its clients set them"
            )

    def _send_and_wait(self, commands: list[TelnetCommand], is_answered: Callable[[], bool]) -> None:
        """Send the commands, and read until they are answered or the time is up."""
        deadline = time.monotonic() + self._timeout
        try:
            super().write(b"".join(command.encode() for command in commands))
            while not is_answered() and (left := deadline - time.monotonic()) > 0:
                self._receive(left)
        except PortUnavailable as failure:
            raise PortUnavailable(explain_hanging_up(self._name)) from failure

    def _receive(self, timeout: float) -> bytes:
        """Read once, deal with the gateway's commands, and return the data between them."""
        data, commands = self._decoder.feed(super().read(timeout))
        for verb, argument in commands:
            if verb in (DO, DONT) and argument == _COM_PORT:
                self._has_agreed = verb == DO
            elif verb in (DO, WILL):
                self._answer_offer(verb, argument)
            elif verb == SUBNEGOTIATION and argument.startswith(_COM_PORT) and len(argument) > 2:
                self._answers[argument[1] - _ANSWER] = argument[2:]
        return data

    def _answer_offer(self, verb: int, option: bytes) -> None:
        yes, no = (TelnetCommand(reply, option) for reply in ((WILL, WONT) if verb == DO else (DO, DONT)))
        answer = yes if yes in _REQUESTS or yes in _TOLERATED else no
        if answer not in self._sent:  # Otherwise the two ends would confirm each other for ever.
            self._sent.add(answer)
            super().write(answer.encode())


class TelnetDecoder:
    """Splits a Telnet stream into data and commands. No input is an error: what makes no sense is skipped."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, chunk: bytes) -> tuple[bytes, list[TelnetCommand]]:
        stream, self._unfinished = self._unfinished + chunk, b""
        data, commands = b"", []
        for token in _TOKEN.finditer(stream):
            if token.lastgroup in ("data", "escaped"):
                data += token[token.lastgroup]
            elif token.lastgroup == "unfinished":
                self._unfinished = token[0]
            elif token.lastgroup:
                body = token[token.lastgroup]
                commands.append(TelnetCommand(body[0], body[1:].replace(b"\xff\xff", b"\xff")))
        return data, commands


def escape(data: bytes) -> bytes:
    """Double each FF, which would otherwise begin a command."""
    return data.replace(b"\xff", b"\xff\xff")

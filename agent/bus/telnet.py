"""Parts a Telnet stream into data and commands. No input is an error: what makes no sense is skipped."""

import re
from typing import NamedTuple

IAC, DONT, DO, WONT, WILL, SUBNEGOTIATION, _END = 255, 254, 253, 252, 251, 250, 240

_TOKEN = re.compile(
    rb"""(?P<data>[^\xff]+) | \xff(?P<escaped>\xff)
    | \xff(?P<option>[\xfb-\xfe].)
    | \xff(?P<subnegotiation>\xfa(?:[^\xff]|\xff\xff){0,255})\xff[^\xff]
    | (?P<unfinished>\xff(?:[\xfb-\xfe]|\xfa(?:[^\xff]|\xff\xff){0,255}\xff?)?\Z)
    | \xff.""",
    re.DOTALL | re.VERBOSE,
)


class Command(NamedTuple):
    verb: int
    argument: bytes

    def encode(self) -> bytes:
        if self.verb == SUBNEGOTIATION:
            return bytes([IAC, self.verb]) + escape(self.argument) + bytes([IAC, _END])
        return bytes([IAC, self.verb]) + self.argument


class Decoder:
    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, chunk: bytes) -> tuple[bytes, list[Command]]:
        stream, self._unfinished = self._unfinished + chunk, b""
        data, commands = b"", []
        for token in _TOKEN.finditer(stream):
            if token.lastgroup in ("data", "escaped"):
                data += token[token.lastgroup]
            elif token.lastgroup == "unfinished":
                self._unfinished = token[0]
            elif token.lastgroup:
                body = token[token.lastgroup]
                commands.append(Command(body[0], body[1:].replace(b"\xff\xff", b"\xff")))
        return data, commands


def escape(data: bytes) -> bytes:
    return data.replace(b"\xff", b"\xff\xff")

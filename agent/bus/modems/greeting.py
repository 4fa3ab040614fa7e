"""What a modem says when it has dialled in. That may hold a password, which must get no further than this module."""

import re

from agent.settings.spelling import PASSWORD_LABELS, before_password

IRZ_OPENING = b"AT$IMEI="  # its greeting ends with a line feed
IRZ_HEARTBEAT = bytes.fromhex("B5 BC BD BE BF")

_IMEI = re.compile(rb"(?<![0-9])[0-9]{15}(?![0-9])")
_FIELD = re.compile(rb"[0-9A-Za-z][^,;\x00-\x1f\x7f-\xff]{1,62}[!-+\--:<-~]")
_UNMISTAKABLE = 8  # bytes. A shorter greeting may just as well be data in a reply
_LONGEST_PASSWORD = 128


class Greeting:
    def __init__(self, heard: bytes, heartbeat: bytes | None) -> None:
        self._raw = heard
        self._heartbeat = heartbeat or IRZ_HEARTBEAT
        self._clean = heard.replace(self._heartbeat, b"")

    def holds(self, text: str) -> bool:
        return text.encode() in self._clean or text.encode() in self._raw

    @property
    def is_irz(self) -> bool:
        return IRZ_OPENING in self._clean

    @property
    def imei(self) -> str | None:
        return self._find(_IMEI)

    @property
    def name(self) -> str | None:
        """Text that will do for the `greeting` key. Later fields may change from call to call, or be secret."""
        return self.imei or self._find(_FIELD)

    def said_once(self, text: str) -> bytes:
        """All of the greeting that holds `text`, though the modem may have repeated it already."""
        mark = text.encode()
        heard = self._clean if mark in self._clean else self._raw
        first = heard.find(mark)
        second = heard.find(mark, first + len(mark))
        return heard if second < 0 else heard[: second - first]

    def _find(self, pattern: re.Pattern[bytes]) -> str | None:
        found = pattern.search(_password(self._heartbeat).sub(b"\n", self._clean))
        return found[0].decode() if found else None


class GreetingFilter:
    """Takes out of a connection the greeting, which some modems put before every packet, and any password."""

    def __init__(self, heard: bytes, text: str | None, heartbeat: bytes | None) -> None:
        forms = (Greeting(heard, heartbeat).said_once(text), before_password(text).encode()) if text else ()
        self._forms = tuple(filter(None, forms))
        self._repeats = False
        self._password = _password(heartbeat or IRZ_HEARTBEAT)
        self._recent = heard[-_LONGEST_PASSWORD:]  # the greeting's tail may be yet to come
        self.held = b""  # what may turn out to be the start of a greeting

    def note_start_of_reply(self, data: bytes) -> None:
        self._repeats |= data.startswith(self._forms)

    def feed(self, chunk: bytes) -> bytes:
        data, self.held = self.held + chunk, b""
        if data.startswith(self._forms):
            self._recent = b""
        for form in self._forms:
            if self._repeats or len(form) >= _UNMISTAKABLE:
                data = data.replace(form, b"")
                end = len(data) - _overlap(data, form)
                data, self.held = data[:end], data[end:] + self.held
        return self._without_passwords(data)

    def release(self) -> bytes:
        data, self.held = self.held, b""
        return self._without_passwords(data)

    def _without_passwords(self, data: bytes) -> bytes:
        stream, start = self._recent + data, len(self._recent)
        self._recent, kept = stream[-_LONGEST_PASSWORD:], b""
        for match in self._password.finditer(stream):
            kept += stream[start : match.start("value")]
            start = max(start, match.end())
        kept += stream[start:]
        if kept != data and len(self._forms) > 1 and not self._forms[0].endswith(b"\n"):
            self._forms = self._forms[1:]  # it was cut short, and taking it out would bare the rest of the password
        return kept


def _overlap(data: bytes, form: bytes) -> int:
    """How many of the last bytes are a beginning of `form`."""
    return next((size for size in range(min(len(form) - 1, len(data)), 0, -1) if data.endswith(form[:size])), 0)


def _password(heartbeat: bytes) -> re.Pattern[bytes]:
    """A heartbeat may fall anywhere in it."""
    beat = re.escape(heartbeat)
    beats = b"(?:%s)*" % beat
    labels = b"|".join(beats.join(map(str.encode, label)) for label in PASSWORD_LABELS)
    return re.compile(rb"(?i:%s)%s[=:](?P<value>(?:%s|[^,\x00-\x1f])*)" % (labels, beats, beat))

"""The greeting that a modem sends when it has dialled in. It may hold a password, which must get no further."""

import re

from agent.settings.spelling import PASSWORD_LABELS, before_password

IRZ_OPENING = b"AT$IMEI="  # An iRZ modem's greeting begins so, and ends with a line feed.
IRZ_HEARTBEAT = bytes.fromhex("B5 BC BD BE BF")

_IMEI = re.compile(rb"(?<![0-9])[0-9]{15}(?![0-9])")
_FIELD = re.compile(rb"[0-9A-Za-z][^,;\x00-\x1f\x7f-\xff]{1,62}[!-+\--:<-~]")
_UNMISTAKABLE_SIZE = 8  # A greeting of fewer bytes may just as well be data in a reply.
_LONGEST_PASSWORD = 128


class Greeting:
    """The first bytes of a call, among which the modem's heartbeats may fall."""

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
        """The IMEI or the first field, which will do for the `greeting` key. Later fields may change, or be secret."""
        return self.imei or self._find(_FIELD)

    def first_copy(self, text: str) -> bytes:
        """Return one whole copy of the greeting that holds `text`, as the modem may have repeated it already."""
        mark = text.encode()
        heard = self._clean if mark in self._clean else self._raw
        first = heard.find(mark)
        second = heard.find(mark, first + len(mark))
        return heard if second < 0 else heard[: second - first]

    def _find(self, pattern: re.Pattern[bytes]) -> str | None:
        found = pattern.search(_password_pattern(self._heartbeat).sub(b"\n", self._clean))
        return found[0].decode() if found else None


class GreetingFilter:
    """Takes out of a connection the greeting, which some modems put before every packet, and any password."""

    def __init__(self, heard: bytes, text: str | None, heartbeat: bytes | None) -> None:
        forms = (Greeting(heard, heartbeat).first_copy(text), before_password(text).encode()) if text else ()
        self._forms = tuple(filter(None, forms))  # the whole greeting, and then its configured part
        self._repeats = False
        self._password = _password_pattern(heartbeat or IRZ_HEARTBEAT)
        self._recent = heard[-_LONGEST_PASSWORD:]  # The greeting's tail may be yet to come.
        self.held = b""  # what may turn out to be the start of a greeting

    def note_start_of_reply(self, data: bytes) -> None:
        """Learn whether the modem puts its greeting before every packet."""
        self._repeats |= data.startswith(self._forms)

    def feed(self, chunk: bytes) -> bytes:
        """Return the bytes that may be passed on, and hold back those that may begin a greeting."""
        data, self.held = self.held + chunk, b""
        if data.startswith(self._forms):
            self._recent = b""
        for form in self._forms:
            if self._repeats or len(form) >= _UNMISTAKABLE_SIZE:
                data = data.replace(form, b"")
                end = len(data) - _overlap(data, form)
                data, self.held = data[:end], data[end:] + self.held
        return self._without_passwords(data)

    def release(self) -> bytes:
        """Return the bytes that were held back, since nothing has followed them."""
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
            # The greeting was cut short, and taking that much out would bare the rest of the password.
            self._forms = self._forms[1:]
        return kept


def _overlap(data: bytes, form: bytes) -> int:
    """Count the last bytes of `data` that are a beginning of `form`."""
    return next((size for size in range(min(len(form) - 1, len(data)), 0, -1) if data.endswith(form[:size])), 0)


def _password_pattern(heartbeat: bytes) -> re.Pattern[bytes]:
    """Make the pattern of a labelled password, in which a heartbeat may fall anywhere."""
    beat = re.escape(heartbeat)
    beats = b"(?:%s)*" % beat
    labels = b"|".join(beats.join(map(str.encode, label)) for label in PASSWORD_LABELS)
    return re.compile(rb"(?i:%s)%s[=:](?P<value>(?:%s|[^,\x00-\x1f])*)" % (labels, beats, beat))

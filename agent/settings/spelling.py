"""Reads values as people type them: "0,001", "10s", "+03:00". Each error's text includes the cure."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo, available_timezones

_UNITS = {
    **dict.fromkeys(("ms", "мс"), 0.001),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds", "с", "сек"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes", "мин"), 60.0),
    **dict.fromkeys(("h", "hour", "hours", "ч", "час"), 3600.0),
}
WEIGHTS = tuple(Decimal(10) ** exponent for exponent in range(-6, 4))
_NUMBER = r"[+-]?(?:[0-9]{1,12}(?:[.,][0-9]{0,12})?|[.,][0-9]{1,12})(?:e-?[0-9]{1,2})?"
_MOST_CUBIC_METRES = 10**9
_LONGEST_TEXT = 1000
PASSWORD_LABELS = ("PSW", "PWD", "PASS", "PASSWD", "PASSWORD")  # in a modem's greeting
_TO_LATIN = str.maketrans("аеорсухкАВЕКМНОРСТУХ", "aeopcyxkABEKMHOPCTYX")


def seconds(value: object) -> object:
    """Read a duration, which may have a unit."""
    if not isinstance(value, str):
        return not_a_flag(value)
    match = re.fullmatch(rf"({_NUMBER})\s*([^\W\d]*)\.?", value.strip().lower())
    if not match or match[2] not in _UNITS:
        raise ValueError('is no duration. Write seconds, such as 10, or add a unit: "500ms", "10s", "5min"')
    return float(_decimal(match[1])) * _UNITS[match[2]]


def volume_weight(value: object) -> Decimal:
    weight = _cubic_metres(value)
    if weight is not None and weight in WEIGHTS:
        return WEIGHTS[WEIGHTS.index(weight)]
    raise ValueError("must be the m³ in one count, a power of ten: 0.001, 0.01, 0.1, 1 or 10. `setup` works it out")


def volume(value: object) -> Decimal | str:
    """Read a note's volume: m³ to the millilitre, or the name of a rule."""
    if (word := keyword(value)) in ("average", "counted"):
        return str(word)
    number = _cubic_metres(f"{value:.6f}" if isinstance(value, float) else value)
    if number is None or abs(number) > _MOST_CUBIC_METRES:
        raise ValueError('must be a number of m³ up to a billion, such as 0 or 12.5, or "average" or "counted"')
    return round(number, 6)


def _cubic_metres(value: object) -> Decimal | None:
    match = re.fullmatch(rf"({_NUMBER})\s*(?:[mм][3³])?", str(value).strip().lower())
    return _decimal(match[1]) if match else None


def one_line(text: str) -> str:
    """Make one line of a text that a sheet will print."""
    line = re.sub(r"\s*[\t\r\n]\s*", " ", text.strip())
    if re.search(r"[\0-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", line):
        raise ValueError("holds a character that cannot be printed. Type it anew, in 'single quotes' if it has a \\")
    if len(line) > _LONGEST_TEXT:
        raise ValueError(f"is too long for a sheet. Shorten it to {_LONGEST_TEXT} characters")
    return line


def _decimal(text: str) -> Decimal:
    """Read a number with a point or a comma, unless the comma may separate thousands."""
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text):
        raise ValueError(
            f'"{text}" could be {text.replace(",", ".")} or {text.replace(",", "")}. Write it without a comma'
        )
    return Decimal(text.replace(",", "."))


def days(value: object) -> object:
    """Read a number of days. "all" gives None."""
    if isinstance(value, str) and not re.fullmatch(_NUMBER, value.strip()):
        if keyword(value) in ("all", "все", "всё"):
            return None
        raise ValueError('must be a number of days, or "all"')
    return value


def not_a_flag(value: object) -> object:
    """Refuse true and false, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def keyword(value: object) -> object:
    """Bring one of a fixed set of words to lower case and Latin letters."""
    return latin(value.strip()).lower() if isinstance(value, str) else value


def parity(value: object) -> object:
    word = keyword(value)
    return {"n": "none", "e": "even", "o": "odd"}.get(word, word) if isinstance(word, str) else word


def zone(value: object) -> tzinfo:
    """Read a time zone's name or a fixed offset."""
    if isinstance(value, tzinfo):
        return value
    name = latin(str(value).strip())
    if name.upper() == "UTC":
        return UTC
    if offset := re.fullmatch(r"(?i:UTC)?([+-])(0?[0-9]|1[0-4])(?::([0-5][0-9]))?", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    try:
        return _named_zone(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            'is no time zone on this host. Write one like "Europe/Moscow", or a fixed offset like "+03:00"'
        ) from None


def _named_zone(name: str) -> tzinfo:
    """Find a zone by its name, in any case and with spaces for underscores."""
    try:
        return ZoneInfo(name)
    except KeyError:
        return ZoneInfo({known.lower(): known for known in available_timezones()}[name.lower().replace(" ", "_")])


def greeting(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError('must be text in quotes, even if it is all digits: greeting = "860000000000001"')
    if not 0 < len(value.strip()) <= 200:
        raise ValueError("must be 1 to 200 characters of what the modem sends first, such as its IMEI")
    return value.strip()


def before_password(greeting: str) -> str:
    """The part of a modem's greeting that may be shown."""
    return re.split(f"(?i)(?:{'|'.join(PASSWORD_LABELS)})[=:]", greeting)[0]


def hex_bytes(value: object) -> bytes:
    if isinstance(value, str) and re.fullmatch(r"(\s*[0-9A-Fa-f]{2})+\s*", value):
        return bytes.fromhex(value)
    raise ValueError('must be bytes in hex, such as "B5 BC BD BE BF"')


def token(text: str) -> str:
    """Clean a pasted token of its HTTP header's words, and of spaces and line breaks."""
    return "".join(re.sub(r"(?i)^\s*(authorization:\s*)?bearer\s", "", text).split())


def password(value: object) -> object:
    if isinstance(value, str) and re.search("[\0-\x1f]", value):
        raise ValueError("holds a control character: in double quotes, \\n or \\t is one. Put it in 'single quotes'")
    return value


def latin(word: str) -> str:
    """Replace the Cyrillic look-alikes that slip into a Latin word when the keyboard's layout is switched too late.

    Only a word that has Latin letters, and no others but look-alikes, is changed.
    """
    changed = word.translate(_TO_LATIN)
    return changed if changed.isascii() and re.search("[A-Za-z]", word) else word

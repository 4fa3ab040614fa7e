"""Reads ports, hosts, URLs and topics as people type them. Each error's text includes the cure."""

import contextlib
import ipaddress
import os
import re
from urllib.parse import urlsplit

from agent.settings.spelling import latin


def port(text: str) -> str:
    """Read a bus's port: a device, a gateway's URL, or the address that a modem dials."""
    if text.isprintable() and os.path.exists(text) and not os.path.isdir(text):
        return text
    text = latin(text.strip())
    if not text or not text.isprintable():
        raise ValueError('must name a port, such as "/dev/serial0"')
    if "://" in text and not (_is_url(text, "socket", "rfc2217", "listen") and urlsplit(text).port):
        raise ValueError(
            'must be a device, "socket://host:port", "rfc2217://host:port", '
            'or for a modem that dials in "listen://0.0.0.0:port"'
        )
    if text.startswith("listen://"):
        url = urlsplit(text.lower())
        if url.path.strip("/") or url.query or url.fragment:
            raise ValueError("must end with the port's number. The greeting has a key of its own")
        return f"listen://{url.netloc.rpartition(':')[0]}:{url.port}"  # Buses may share it, so it gets one spelling.
    return text if "://" in text else _device(text)


def _device(text: str) -> str:
    """Read the path of a device that is not there now. It may be plugged in later."""
    if re.fullmatch(r"/?(dev/)?(tty[A-Z]+[0-9]+|serial[0-9]|serial/by-.+)", text):
        return f"/dev/{text.lstrip('/').removeprefix('dev/')}"
    if address := re.fullmatch(r"[\w.-]+:[0-9]+", text):
        raise ValueError(f'is a network address. For a gateway, write "socket://{address[0]}"')
    if re.fullmatch(r"(?i)(\\\\\.\\|/dev/)?com[0-9]+:?", text):
        raise ValueError('is a name from Windows. Here a port is like "/dev/ttyUSB0", and `setup` lists them')
    if "/" not in text:
        raise ValueError('must be the whole path of a device, such as "/dev/serial0". `setup` lists them')
    return text


def web_address(text: str) -> str:
    text = latin(text.strip())
    if not _is_url(text, "http", "https", "ws", "wss"):
        raise ValueError('must look like "http://192.168.1.20:8123"')
    return text.rstrip("/")


def listening_address(value: object) -> tuple[str, int]:
    """Read an IP address and a port. A port alone is on loopback."""
    address, colon, number = str(value).strip().removeprefix("http://").rstrip("/").rpartition(":")
    address = address.strip("[]").replace("localhost", "127.0.0.1") if colon else "127.0.0.1"
    with contextlib.suppress(ValueError):
        if 0 < int(number) < 65536:
            return str(ipaddress.ip_address(address)), int(number)
    raise ValueError('must be an IP address and a port: "0.0.0.0:8080" for the network, or "127.0.0.1:8080"')


def is_loopback(name: str) -> bool:
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def host(text: str) -> str:
    text = latin(text.strip())
    if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*", text):
        raise ValueError("must be a host name or an IP address alone. The port has its own key")
    return text


def topic(text: str) -> str:
    text = text.rstrip("/")
    if not 0 < len(text) <= 200 or not text.isprintable() or set(text) & set("+#") or text[0] == "$":
        raise ValueError("must be an MQTT topic of up to 200 characters, without +, # or a leading $")
    return text


def _is_url(text: str, *schemes: str) -> bool:
    try:
        url = urlsplit(text)
        has_scheme = text.startswith(schemes) and url.scheme in schemes
        return has_scheme and bool(url.hostname) and url.port != 0 and url.username is None
    except ValueError:
        return False

"""From the address in a user's browser to an open socket."""

import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

from agent.tls import trusting

_PAGES = re.compile(
    r"/(api|auth|config|dashboard-[\w-]+|developer-tools|energy|hassio|history|home|logbook|lovelace|profile)(/.*)?$"
)


def websocket_urls(url: str) -> list[str]:
    """The likelier first. A path is a page of Home Assistant's, a reverse proxy's prefix, or a websocket's own."""
    parts = urlsplit(url)
    own = parts.path if parts.path.endswith("/websocket") else f"{_PAGES.sub('', parts.path)}/api/websocket"
    scheme = parts.scheme.replace("http", "ws")
    return [f"{scheme}://{parts.netloc}{path}" for path in dict.fromkeys((own, "/api/websocket"))]


def open_directly(url: str, ca_file: Path | None, timeout: float) -> socket.socket:
    """The websocket library would go through any proxy that the environment names."""
    parts = urlsplit(url)
    is_secure = parts.scheme == "wss"
    context = trusting(ca_file) if is_secure else None
    connection = socket.create_connection((parts.hostname, parts.port or (443 if is_secure else 80)), timeout)
    return context.wrap_socket(connection, server_hostname=parts.hostname) if context else connection

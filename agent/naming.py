"""Ids made from users' names. Users' dashboards and statistics hang on these: they must never change.

Where tidying a name could make two names equal, a checksum of the original keeps them apart.
"""

import re
import zlib

from agent import NAME


def slug(text: str) -> str:
    """Turn a name into lower-case letters, digits and single underscores."""
    return text if re.fullmatch(r"[a-z0-9]+(_[a-z0-9]+)*", text) else _with_checksum(text)


def site_id(base_topic: str) -> str:
    """The id that tells one agent from all others on a broker."""
    return NAME if base_topic == NAME else _with_checksum(base_topic)


def entity_prefix(base_topic: str) -> str:
    """The start of Home Assistant's entity ids. People type those, so a plain base topic gets no checksum here."""
    is_plain = re.fullmatch(r"[a-z0-9]+(/[a-z0-9]+)*", base_topic)
    return base_topic.replace("/", "_") if is_plain else site_id(base_topic)


def statistic_id(base_topic: str, meter_id: str, channel: int) -> str:
    """The id of a channel's long-term statistic in Home Assistant."""
    site = "" if base_topic == NAME else f"{site_id(base_topic)}_"
    return f"{NAME}:{site}{slug(meter_id)}_{channel}"


def _with_checksum(text: str) -> str:
    words = re.findall(r"[a-z0-9]+", text.lower()[:40])
    return "_".join([*words, f"{zlib.crc32(text.encode()):08x}"])

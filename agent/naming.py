"""Ids made from users' names. Users' dashboards and statistics hang on these: they must never change.

Where tidying a name could make two names equal, a checksum of the original keeps them apart.
"""

import re
import zlib

from agent import NAME


def slug(text: str) -> str:
    """Lower case, digits and single underscores."""
    return text if re.fullmatch(r"[a-z0-9]+(_[a-z0-9]+)*", text) else _fingerprinted(text)


def site_id(base_topic: str) -> str:
    """One agent among all those on a broker."""
    return NAME if base_topic == NAME else _fingerprinted(base_topic)


def entity_prefix(base_topic: str) -> str:
    """People type entity ids, so a plain base topic gets no checksum here."""
    is_plain = re.fullmatch(r"[a-z0-9]+(/[a-z0-9]+)*", base_topic)
    return base_topic.replace("/", "_") if is_plain else site_id(base_topic)


def statistic_id(base_topic: str, meter_id: str, channel: int) -> str:
    site = "" if base_topic == NAME else f"{site_id(base_topic)}_"
    return f"{NAME}:{site}{slug(meter_id)}_{channel}"


def _fingerprinted(text: str) -> str:
    words = re.findall(r"[a-z0-9]+", text.lower()[:40])
    return "_".join([*words, f"{zlib.crc32(text.encode()):08x}"])

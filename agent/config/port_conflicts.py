"""Two buses on one port. Only modems that dial in may share one, and only if no greeting can pass for another."""

import os
from collections.abc import Iterator, Mapping
from itertools import combinations
from urllib.parse import urlsplit

from agent.config.mistakes import Mistake
from agent.config.schema import BusSettings

_EVERY_ADDRESS = {"0.0.0.0", "::"}


def find_port_conflicts(buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    """The first for each key, since a hundred buses on one port make thousands of pairs."""
    found: dict[str, Mistake] = {}
    for first, second in combinations([name for name, bus in buses.items() if bus.port], 2):
        for mistake in _between(first, second, buses):
            found.setdefault(mistake.key, mistake)
    yield from found.values()


def _between(first: str, second: str, buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    one, other = buses[first], buses[second]
    if not (one.is_dial_in and other.is_dial_in):
        if is_same_port(one.port, other.port):
            cure = "Keep one of the two buses, and put all their meters on it"
            yield Mistake(f"buses.{second}.port", f"is also the port of buses.{first}. {cure}")
    elif one.port == other.port:
        yield from _greeting(second, first, buses)
        if one.greeting is None or one.greeting != other.greeting:
            yield from _greeting(first, second, buses)
    elif _overlap(one.port, other.port):
        cure = "Write the same address in both, or give each its own port number"
        yield Mistake(f"buses.{second}.port", f"overlaps the port of buses.{first}. {cure}")


def _greeting(name: str, neighbour: str, buses: Mapping[str, BusSettings]) -> Iterator[Mistake]:
    key, own, others = f"buses.{name}.greeting", buses[name].greeting, buses[neighbour].greeting
    if own is None:
        cure = "Add text that only this bus's modem sends first, such as its IMEI, or give it a port of its own"
        yield Mistake(key, f"is missing, and buses.{neighbour} listens on the same port. {cure}")
    elif others is not None and own in others:
        relation = "also" if own == others else "part of"
        cure = "Give each modem a greeting that no other one holds, or a port of its own"
        yield Mistake(
            key, f"is {relation} the greeting of buses.{neighbour}, so their meters could be mixed up. {cure}"
        )


def _overlap(one: str, other: str) -> bool:
    first, second = urlsplit(one), urlsplit(other)
    return first.port == second.port and bool({first.hostname, second.hostname} & _EVERY_ADDRESS)


def is_same_port(one: str, other: str) -> bool:
    if "://" in one and "://" in other:
        return one.partition("://")[2].rstrip("/").lower() == other.partition("://")[2].rstrip("/").lower()
    return os.path.realpath(one) == os.path.realpath(other)

"""What a line needs to know to carry one request and recognise its reply."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

T = TypeVar("T")


class Frame(NamedTuple):
    """A reply's data, and where the reply starts among the bytes that were heard."""

    offset: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Exchange(Generic[T]):
    """One request, how to find and decode its reply, and what that reply could be confused with."""

    request: bytes
    reply_size: int
    # Finds the first reply with a good checksum, anywhere in the bytes heard so far.
    find: Callable[[bytes], Frame | None]
    # Raises BadReply for data that no working meter sends.
    decode: Callable[[bytes], T]
    # This is equal for exchanges whose replies cannot be told apart.
    shape: Hashable
    # Seconds of quiet by which the meter tells where a frame starts and ends.
    silence: float = 0.0
    # Exchanges with the same key keep the ЭХО's rest rule between them.
    rest_key: Hashable | None = None
    # Where the reply may equal the request, this exchange tests for an adapter's echo. Its own reply must differ.
    echo_probe: "Exchange[Any] | None" = None
    # Monotonic time after which the request must not go out.
    deadline: float | None = None
    # The only one of the line's connections on which the request may go out.
    connection: int | None = None
    # Silence may be the meter's answer, so the link makes one attempt, and leaves the rest to the driver.
    may_go_unanswered: bool = False
    # Whoever asked for it, a reply that passes for its own says the same.
    is_unmistakable: bool = False
    # No earlier reading can confirm its value, so the line must show that the reply is ours.
    is_crucial: bool = False
    # Orders the values of repeated exchanges, so that their median is one of the majority's.
    rank: Callable[[T], Any] = repr
    # Is told of each attempt: all the bytes that came, and by how many seconds the meter kept the line waiting.
    witness: Callable[[bytes, float], None] | None = None


class Link(Protocol):
    """A driver's way to its meter. Taking the bus and retrying are the link's business."""

    def ask(self, exchange: Exchange[T]) -> T: ...


class CrucialLink:
    """A link that marks every exchange as crucial, so that each reply is proved to be ours."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def ask(self, exchange: Exchange[T]) -> T:
        return self._link.ask(replace(exchange, is_crucial=True))

"""An MQTT broker inside this process, on loopback, for the demo and for tests without Mosquitto."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

from agent.errors import Failure

_WRONG_VERSION = bytes.fromhex("20 02 00 01")


def free_port() -> int:
    """Find a TCP port on loopback that is free at this moment."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    """Run amqtt in a thread of its own for the length of a `with` block."""
    try:
        from amqtt.broker import Broker
    except ImportError:
        raise Failure('the embedded broker is not installed. Run `pip install ".[demo]"`, or give --broker') from None
    for library in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="broker", daemon=True)
    thread.start()

    async def start() -> Broker:
        broker = Broker(settings)
        broker.stream_connected = partial(_admit, broker)
        send_retained = broker._publish_retained_messages_for_subscription
        broker._publish_retained_messages_for_subscription = partial(_send_if_subscribed, broker, send_retained)
        await broker.start()
        return broker

    broker = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield
    finally:
        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(broker.shutdown(), loop).result(3)
        loop.call_soon_threadsafe(loop.stop)
        thread.join(1)


async def _admit(broker: Any, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str) -> None:
    """Hand a new client to amqtt, but refuse MQTT 5 at once. amqtt would misread its CONNECT, and wait for more."""
    from amqtt.adapters import StreamWriterAdapter

    with contextlib.suppress(EOFError, OSError, asyncio.LimitOverrunError):
        opening = await reader.readuntil(b"MQTT") + await reader.readexactly(1)
        if opening[-1] == 5:
            writer.write(_WRONG_VERSION)
        else:
            await broker.external_connected(_Rewound(opening, reader), StreamWriterAdapter(writer), listener_name)
    writer.close()


async def _send_if_subscribed(broker: Any, send_retained: Any, subscription: tuple[str, int], session: Any) -> None:
    """Send a client only what is retained for its own subscription.

    amqtt sends a new client what is retained for everybody's, and drops it if another subscribes meanwhile.
    """
    if any(subscriber is session for subscriber, _ in broker._subscriptions.get(subscription[0], ())):
        await send_retained(subscription, session)


class _Rewound:
    """A stream as amqtt reads it, with the bytes put back that were taken from it."""

    def __init__(self, taken: bytes, reader: asyncio.StreamReader) -> None:
        self._taken = taken
        self._reader = reader
        self.feed_eof = reader.feed_eof

    async def read(self, count: int) -> bytes:
        first, self._taken = self._taken[:count], self._taken[count:]
        return first + await self._reader.readexactly(count - len(first))

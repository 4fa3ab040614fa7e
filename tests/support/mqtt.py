"""A real broker in its own process, and a client that remembers all it hears."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import paho.mqtt.client as paho
import pytest

from agent.simulator.broker import free_port
from tests.support.waiting import TIMEOUT, wait_for

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
BASE = "flowmeter2mqtt"
_EMBEDDED = """
import signal, sys
from agent.simulator.broker import embedded_broker

with embedded_broker(int(sys.argv[1])):
    signal.pause()
"""


class Broker:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self._process = None
        self._config = folder / f"mosquitto-{self.port}.conf"
        as_root = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(f"{as_root}set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n")

    def start(self):
        command = [MOSQUITTO, "-c", self._config] if MOSQUITTO else [sys.executable, "-c", _EMBEDDED, str(self.port)]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_for(self._listens)
        return self

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def signal(self, number):
        self._process.send_signal(number)

    def watcher(self):
        return Listener(self.port)

    __enter__ = start

    def __exit__(self, *exception):
        self.kill()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class ChoosyBroker(Broker):
    """With limits, and an access list for clients without a name. The user `watcher` may do anything."""

    def __init__(self, folder, limits="", access=("readwrite #",)):
        self._access_list = folder / "acl"
        self._write(access)
        super().__init__(folder, f"allow_anonymous true\nacl_file {self._access_list}\n{limits}")

    def allow(self, *access):
        self._write(access)
        self.signal(signal.SIGHUP)

    def watcher(self):
        return Listener(self.port, prepare=lambda client: client.username_pw_set("watcher"), keepalive=10)

    def _write(self, access):
        self._access_list.write_text("".join(f"topic {line}\n" for line in access) + "user watcher\ntopic #\n")


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    at: float

    @property
    def json(self):
        return json.loads(self.payload, parse_constant=lambda word: {}[word])


class Listener:
    def __init__(self, port, topic="#", prepare=lambda client: None, on_message=None, keepalive=60):
        self.messages = []
        self._ids = itertools.count()
        self._on_message = on_message or self.messages.append
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._hear
        self.client.reconnect_delay_set(0.05, 0.05)
        prepare(self.client)
        self.client.connect("127.0.0.1", port, keepalive)
        self.client.loop_start()
        assert subscribed.wait(TIMEOUT)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        with contextlib.suppress(AttributeError):  # paho's thread has just ended by itself
            self.client.loop_stop()

    def on(self, topic):
        """`topic` is under the default base unless it starts with a slash."""
        topic = topic[1:] if topic.startswith("/") else f"{BASE}/{topic}"
        is_filter = "+" in topic or "#" in topic
        return [
            m for m in self.messages[:] if m.topic == topic or (is_filter and paho.topic_matches_sub(topic, m.topic))
        ]

    def states(self, topic):
        return [message.json for message in self.on(topic) if message.payload]

    def state(self, topic, condition=lambda state: True, timeout=TIMEOUT):
        """The latest state, once it meets the condition."""
        wait_for(lambda: (all_ := self.states(topic)) and condition(all_[-1]), timeout, lambda: self.states(topic)[-1:])
        return next(state for state in self.states(topic)[::-1] if condition(state))

    def await_payload(self, topic, payload, timeout=TIMEOUT):
        wait_for(lambda: [m.payload for m in self.on(topic)[-1:]] == [payload], timeout, lambda: self.on(topic)[-1:])

    def send(self, meter, name, body, qos=1, **options):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        self.client.publish(f"{BASE}/{meter}/command/{name}", payload, qos, **options)

    def responses(self, request_id):
        return [response for response in self.states("+/response/+") if response.get("id") == request_id]

    def final(self, request_id, timeout=TIMEOUT):
        finals = wait_for(lambda: [r for r in self.responses(request_id) if r["status"] in ("ok", "error")], timeout)
        return finals[-1]

    def ask(self, meter, name, **body):
        self.await_payload("agent/availability", b"online")  # by then it has subscribed
        request_id = f"t{next(self._ids)}"
        self.send(meter, name, {"id": request_id, **body})
        return self.final(request_id)

    def history(self, meter):
        return [row for message in self.states(f"{meter}/history") for row in message["rows"]]

    def _hear(self, client, userdata, message):
        self._on_message(Message(message.topic, bytes(message.payload), message.retain, time.monotonic()))

"""What the demo reads back from MQTT: a live table on a terminal, plain lines in a pipe."""

import json
import logging
import queue
import sys
from collections import Counter
from typing import Any, Self

from paho.mqtt.client import MQTTMessage

from agent.cli.output import format_table
from agent.settings import Settings

_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\033[H", "\033[K", "\033[J"
_VALUES = ("flow", "volume", "level")


class DemoView:
    """Takes messages on the MQTT client's thread, and draws them on the main one. `topics` are the retained ones."""

    def __init__(self, settings: Settings) -> None:
        self.topics: set[str] = set()
        self._settings = settings
        self._is_live = sys.stdout.isatty()
        self._inbox: queue.SimpleQueue[MQTTMessage] = queue.SimpleQueue()
        self._states: dict[tuple[str, int], dict[str, Any]] = {}
        self._hours: Counter[tuple[str, int]] = Counter()

    def __enter__(self) -> Self:
        if self._is_live:
            logging.getLogger("agent").setLevel(logging.WARNING)
            print(_HOME + _CLEAR_BELOW, end="")
        else:
            print(self._heading(), flush=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self.draw()

    def take(self, message: MQTTMessage) -> None:
        if message.topic.endswith(("/state", "/availability", "/last_command", "/incidents", "/report")):
            self.topics.add(message.topic)
        if message.payload and not message.retain:  # A retained message is from an earlier run.
            self._inbox.put(message)

    def draw(self) -> None:
        while not self._inbox.empty():
            message = self._inbox.get()
            if (line := self._absorb(message)) and not self._is_live:
                print(message.topic, line, flush=True)
        if self._is_live:
            screen = f"{self._heading()}\n\n{format_table(self._rows())}\n\nCtrl+C ends it.\n"
            print(_HOME + screen.replace("\n", f"{_CLEAR_LINE}\n") + _CLEAR_BELOW, end="", flush=True)

    def _absorb(self, message: MQTTMessage) -> str | None:
        """Note a reading or a history message, and return its line for a pipe."""
        match message.topic.removeprefix(self._settings.mqtt.base_topic).split("/")[1:]:
            case [meter, channel, "state"] if meter in self._settings.meters:
                self._states[meter, int(channel)] = json.loads(message.payload)
                return message.payload.decode()
            case [meter, "history"] if rows := json.loads(message.payload)["rows"]:
                self._hours.update((meter, row["channel"]) for row in rows)
                return f"{len(rows)} hourly rows, {rows[0]['start']} to {rows[-1]['end']}"
        return None

    def _heading(self) -> str:
        mqtt = self._settings.mqtt
        assert self._settings.web is not None
        return (
            f"Simulated meters, read back from {mqtt.host}:{mqtt.port} under {mqtt.base_topic}/\n"
            f"Open their page at {self._settings.web.url}"
        )

    def _rows(self) -> list[dict[str, object]]:
        return [
            {
                "topic": f"{meter}/{channel}",
                **{key: state.get(key, "") for key in _VALUES},
                "history, h": self._hours[meter, channel],
                "read": state["time"][11:19],
            }
            for meter in self._settings.meters
            for (owner, channel), state in sorted(self._states.items())
            if owner == meter
        ]

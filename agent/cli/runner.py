"""Runs commands for the command line: on the port itself, or through the agent that holds it."""

import contextlib
import json
import sys
import threading
from collections.abc import Callable
from typing import Any

from agent.bus.bus import Bus, Priority
from agent.commands.catalogue import COMMANDS
from agent.commands.context import Context
from agent.errors import PortHeld, PortUnavailable
from agent.mqtt.agent_client import AgentClient
from agent.mqtt.client.session import BrokerUnavailable
from agent.polling.link import MeterLink
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.util.strict_json import encode

_MODEM_WAIT = 30.0  # seconds


class CommandRunner(contextlib.ExitStack):
    """Runs commands on a plant's meters. Leaving its `with` block closes the ports and the broker's connection."""

    def __init__(self, plant: Plant, attempts: int | None = None) -> None:
        super().__init__()
        self._plant = plant
        self._attempts = attempts or plant.settings.commands.attempts
        self._agent: AgentClient | None = None
        self.callback(plant.close)

    def agent_holding(self, bus: Bus) -> AgentClient | None:
        """Take the bus's port, or return a client of the running agent that holds it.

        The result is None when this process has taken the port, or nobody can.
        """
        if bus.line.settings.is_remote:  # A gateway may accept a second master without a word.
            with contextlib.suppress(BrokerUnavailable):
                if self._connect().agent_is_online:
                    return self._agent
        try:
            if (dial_in := bus.line.dial_in) and not bus.line.is_open:
                dial_in.await_call(_MODEM_WAIT, lambda notice: print(notice, file=sys.stderr, flush=True))
            bus.line.open()
        except PortHeld as held:
            try:
                if self._connect().agent_is_online:
                    return self._agent
                obstacle = f"no agent is online under {self._plant.settings.mqtt.base_topic}"
            except BrokerUnavailable as failure:
                obstacle = str(failure)
            raise PortHeld(f"{held}. Going through MQTT is not possible either: {obstacle}") from held
        except PortUnavailable:
            pass  # The first exchange will say so, if the command makes one.
        return None

    def link(self, meter: Meter) -> MeterLink:
        return meter.link(Priority.COMMAND, self._attempts, threading.Event())

    def run(
        self, meter: Meter, name: str, body: dict[str, Any], on_progress: Callable[[float], None] = lambda _: None
    ) -> dict[str, Any]:
        """Run a command, and return its response's data with the rows of all its parts."""
        settings, command = self._plant.settings, COMMANDS[name]
        request = command.prepare(meter, settings, body)
        rows: list[Any] = []

        def take_part(part: list[Any], progress: float) -> None:
            rows.extend(part)
            on_progress(progress)

        data: dict[str, Any]
        if agent := self.agent_holding(meter.bus):
            data = agent.ask(meter.id, name, body, take_part)
        else:
            data = command.run(Context(meter, self.link(meter), settings, meter.clock.monotonic(), take_part), request)
        if isinstance(last_rows := data.get("rows"), list):
            data["rows"] = rows + last_rows
        return dict(json.loads(encode(data)))  # Both ways then give the same types.

    def _connect(self) -> AgentClient:
        self._agent = self._agent or self.enter_context(AgentClient(self._plant.settings.mqtt))
        return self._agent

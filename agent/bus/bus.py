"""A named line and the queue for it."""

from agent.bus.line import Line
from agent.bus.turns import Turns
from agent.config.schema import BusSettings


class Bus:
    def __init__(self, name: str, settings: BusSettings) -> None:
        self.name = name
        self.port = settings.label
        self.line = Line(settings)
        self.turns = Turns()

    def close(self) -> None:
        self.line.connector.close()

from dataclasses import dataclass, field

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe, SimulatedMeter


def still(counts, weight=0.001, **more):
    """A pipe with no flow, whose counter stands at `counts`."""
    return Pipe(0, weight=weight, jumps=[(0, counts)], **more)


def numbered_meter(kind, serial, volume):
    """A meter whose counter stands at `volume` m³."""
    common = {"pipes": [still(volume * 1000)]}
    return SimulatedEcho(serial=str(serial), **common) if kind == "echo" else SimulatedUs8004(serial=serial, **common)


@dataclass(kw_only=True)
class Transcript(SimulatedMeter):
    """Answers only the frames that it was given, so that it shares nothing with the agent."""

    frames: dict
    pipes: list = field(default_factory=list)

    def answer(self, request):
        return {bytes.fromhex(asked): bytes.fromhex(reply) for asked, reply in self.frames.items()}.get(request)

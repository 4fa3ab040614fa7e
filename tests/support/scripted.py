from dataclasses import dataclass, field

from agent.simulator.world import Pipe, SimulatedMeter


def still(counts, weight=0.001, **more):
    """A pipe with no flow, whose counter stands at `counts`."""
    return Pipe(0, weight=weight, jumps=[(0, counts)], **more)


@dataclass(kw_only=True)
class Transcript(SimulatedMeter):
    """Answers only the frames that it was given, so that it shares nothing with the agent."""

    frames: dict
    pipes: list = field(default_factory=list)

    def answer(self, request):
        return {bytes.fromhex(asked): bytes.fromhex(reply) for asked, reply in self.frames.items()}.get(request)

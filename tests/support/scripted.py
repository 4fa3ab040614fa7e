from dataclasses import dataclass, field

from agent.simulator.world import SimulatedMeter


@dataclass(kw_only=True)
class Transcript(SimulatedMeter):
    """Answers only the frames that it was given, so that it shares nothing with the agent."""

    frames: dict
    pipes: list = field(default_factory=list)

    def answer(self, request):
        return {bytes.fromhex(asked): bytes.fromhex(reply) for asked, reply in self.frames.items()}.get(request)

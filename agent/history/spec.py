"""Turns a meter's configuration into what the rules need to know of a channel."""

from decimal import Decimal

from agent.history.rules.points import ChannelSpec
from agent.meters.driver import Ability
from agent.meters.info import MeterInfo
from agent.observation import to_millilitres


def channel_spec(meter: MeterInfo, channel: int) -> ChannelSpec:
    configured = meter.settings.channels[channel].volume_weight if meter.model.needs_volume_weight else None
    weight = to_millilitres(configured or Decimal(1))
    return ChannelSpec(
        meter.zone,
        weight,
        meter.model.can_run_backwards,
        meter.has(Ability.ARCHIVE),
        meter.model.model,
        meter.settings.serial or None,
        tuple(
            note._replace(text=None) for note in list(meter.notes) if note.is_about(channel) and note.changes_figures
        ),
    )

"""The US800: one or two channels over Modbus RTU."""

from agent.meters.us800.driver import FRAME_SILENCE, GSM_FRAME_SILENCE, Us800

__all__ = ["FRAME_SILENCE", "GSM_FRAME_SILENCE", "Us800"]

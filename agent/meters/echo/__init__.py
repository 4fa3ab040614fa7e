"""The ЭХО-Р (open-channel flow) and the ЭХО-АС (level)."""

from agent.meters.echo.driver import EchoDirect, EchoModbus

__all__ = ["EchoDirect", "EchoModbus"]

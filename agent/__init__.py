"""Reads US800, US800-4 and ЭХО flow meters into MQTT and Home Assistant."""

__version__ = "1.0.0"
NAME = "flowmeter2mqtt"

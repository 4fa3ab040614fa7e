"""Configurations as dictionaries."""

import json


def us800_4(address=1, channels=(1,), weight=0.001, **more):
    return {
        "model": "us800-4",
        "address": address,
        "channels": {str(n): {"volume_weight": weight} for n in channels},
    } | more


def us800(address=2, channels=(1,), weight=0.001, **more):
    return us800_4(address, channels, weight, **more) | {"model": "us800"}


def dcon(address=3, channels=(1,), weight=0.001, **more):
    return us800_4(address, channels, weight, protocol="dcon", **more)


def echo(address=None, **more):
    return {"model": "echo"} | ({"protocol": "modbus", "address": address} if address else {}) | more


def config(wire, meters, /, **overrides):
    """Make a configuration with one bus.

    In real time its timeout is long, so that a busy machine does not pass for a silent meter.
    """
    bus = {"port": wire.port, "baud": wire.baud, "timeout": 0.25 if hasattr(wire, "clock") else 10}
    bus |= ({} if getattr(wire, "gap", True) else {"frame_gap": 0}) | overrides.pop("bus", {})
    bus = {key: value for key, value in bus.items() if value is not None}
    defaults = {"interval": 0.3, "timezone": "UTC", "history": {"backfill_days": 0}, "clock": {"trust_host": True}}
    return defaults | {"buses": {"line": bus}, "meters": meters} | overrides


def to_toml(table, prefix=""):
    lines = []
    for key, value in table.items():
        name = prefix + json.dumps(key, ensure_ascii=False)
        lines.append(to_toml(value, f"{name}.") if isinstance(value, dict) else f"{name} = {_inline(value)}")
    return "\n".join(lines)


def _inline(value):
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)} = {_inline(own)}" for key, own in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)

"""The fixed plant that wrote the samples. Every release can run this module."""

import shutil
import zlib
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import dcon, echo, us800, us800_4

SAMPLES = Path(__file__).with_name("samples")
ZONE = ZoneInfo("Europe/Berlin")
ALL_HOURS = {"period": "hour", "from": "2024-03-01", "to": "2024-04-01T03:00"}  # of the samples, for `archive`
METERS = {
    "well": us800_4(1, channels=(1, 2), name="Скважина"),
    "heating": us800(2),
    "boiler": dcon(3),
    "sewer": echo(interval=4),
    "storm": echo(5, interval=4),
    "sump": echo(interval=4),
}


def at(local_time):
    """The instant of a local time in 2024, such as "03-31 12:00"."""
    return datetime.fromisoformat(f"2024-{local_time}").replace(tzinfo=ZONE).timestamp()


NOW = at("04-01 05:00:30")


def simulated_meters(clock):
    """The meters as they are at the clock's time. March has a power loss, a reset, a swap, faults and a short day."""
    now, common = clock.now(), {"clock": clock, "zone": ZONE, "frame_silence": 0}
    outages = [(at("03-12 09:30"), at("03-12 13:10"))] if now > at("03-12 13:10") else []
    well = SimulatedUs8004(
        pipes=[Pipe(12, 5), Pipe(3, 1, is_failing=now > at("04-01 01:00"))], outages=outages, **common
    )
    well.pipes[1].jumps.append((at("03-20 10:40"), -well.counts(2, at("03-20 10:40"))))
    heating = Pipe(5, 2, is_failing=at("03-14 00:00") < now < at("03-15 12:00"))
    swapped = {"serial": "4712", "installed": at("03-15 00:30")} if now > at("03-15 00:30") else {"outages": outages}
    return {
        "well": well,
        "heating": SimulatedUs800(address=2, pipes=[heating], **common),
        "boiler": SimulatedUs8004(address=3, dcon=True, pipes=[Pipe(2, 1)], **common),
        "sewer": SimulatedEcho(pipes=[Pipe(50, 30, 0.1)], **swapped, **common),
        "storm": SimulatedEcho(
            address=5, over_modbus=True, serial="815", pipes=[Pipe(20, 9, 0.01)], outages=outages, **common
        ),
        "sump": SimulatedEcho(is_level_meter=True, serial="77", pipes=[Pipe(60, 25)], **common),
    }


def copy_sample(ledger_format, folder):
    return shutil.copytree(SAMPLES / f"format-{ledger_format}/state", folder / "state")


def plant_config(ports):
    """The configuration of the meters that `ports` names, each on a bus of its own."""
    return {
        "timezone": ZONE.key,
        "interval": 1,
        "history": {"backfill_days": 1},
        "buses": {name: {"port": port, "timeout": 30, "frame_gap": 0} for name, port in ports.items()},
        "meters": {name: meter | {"bus": name} for name, meter in METERS.items() if name in ports},
    }


def summary(rows):
    """Each channel's count of hours, its water and its last total, with a checksum of every hour's values."""
    channels = {}
    for channel in sorted({row["channel"] for row in rows}):
        own = [row for row in rows if row["channel"] == channel]
        values = [[row.get(key) for key in ("start", "end", "volume", "total", "level")] for row in own]
        channels[str(channel)] = {
            "count": len(own),
            "volume": round(sum(row.get("volume") or 0 for row in own), 3),
            "total": own[-1].get("total"),
            "checksum": zlib.crc32(repr(values).encode()),
        }
    return channels

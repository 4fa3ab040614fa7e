"""Fills a ledger as if the agent had read the demo's meters for months."""

import contextlib
from collections.abc import Iterator, Mapping
from decimal import Decimal

from agent.history.store.ledger import Addition, Ledger
from agent.history.store.logbook import Incident, Kind, Logbook, Told
from agent.language import Text
from agent.observation import TICKS_IN_AN_HOUR, Observation, Source, to_millilitres
from agent.periods import DAY, HOUR, hour_start
from agent.settings import Settings
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import SimulatedMeter

_DAYS = 92


def invent_a_past(settings: Settings, meters: Mapping[str, SimulatedMeter], now: float) -> None:
    """Store three months of hourly readings, and two incidents.

    The well and the outfall lose power for over a day, and the heating's line is cut for two.
    """
    this_hour = hour_start(now, settings.timezone)
    for meter_id in ("well", "sewer"):
        meters[meter_id].outages.append((this_hour - 11 * DAY + 1500, this_hour - 9.6 * DAY))
    cut = range(this_hour - 17 * DAY, this_hour - 15 * DAY)
    ledger = Ledger(settings)
    with contextlib.closing(ledger.database):
        for meter_id, meter in meters.items():
            hours = range(this_hour - _DAYS * DAY, this_hour + 1, HOUR)
            read = [at for at in hours if meter.has_power(at) and not (meter_id == "heating" and at in cut)]
            channels = settings.meters[meter_id].channels or (1,)
            ledger.add(Addition((meter_id, n), Source.LIVE, list(_readings(meter, n, read))) for n in channels)
        silence = Incident(Kind.SILENT, None, cut.start, cut.stop, Text("incident.silent"))
        fault = Incident(Kind.FAULT, 1, this_hour - 4 * DAY + 600, this_hour - 4 * DAY + 3000, Text("incident.fault"))
        for meter_id, incident in (("heating", silence), ("well", fault)):
            Logbook(ledger).store(meter_id, {incident: Told.ALL})


def _readings(meter: SimulatedMeter, channel: int, instants: list[int]) -> Iterator[Observation]:
    for at in instants:
        ticks = int(meter.powered_hours(at) * TICKS_IN_AN_HOUR)
        observation = Observation(at, counts=meter.counts(channel, at), run_time=ticks)
        if isinstance(meter, SimulatedUs8004):
            observation = observation._replace(serial=None if meter.dcon else str(meter.serial), powered_time=ticks)
        elif isinstance(meter, SimulatedEcho) and meter.is_level_meter:
            level = round(meter.level(at) * (meter.tank_area or 1), 4)
            observation = Observation(at, meter.serial)
            observation = (
                observation._replace(stored_volume=level) if meter.tank_area else observation._replace(level=level)
            )
        elif isinstance(meter, SimulatedEcho):
            observation = observation._replace(
                serial=meter.serial, own_weight=to_millilitres(Decimal(str(meter.pipes[0].weight)))
            )
        yield observation

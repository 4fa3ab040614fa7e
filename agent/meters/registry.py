"""The supported models."""

from agent.meters.driver import Driver
from agent.meters.echo.driver import EchoDirect, EchoModbus
from agent.meters.us800.driver import Us800
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.us800_4.driver import Us8004
from agent.settings import MeterSettings

# A model's first protocol is its default.
DRIVERS: tuple[type[Driver], ...] = (Us800, Us8004, Us8004Dcon, EchoDirect, EchoModbus)
MODELS = {first.model: [driver for driver in DRIVERS if driver.model == first.model] for first in DRIVERS}
GATEWAY_PROBES = tuple(dict.fromkeys(driver.gateway_probe for driver in DRIVERS if driver.gateway_probe))


def find_driver(meter: MeterSettings) -> type[Driver] | None:
    return next((d for d in MODELS.get(meter.model, ()) if meter.protocol in (None, d.protocol)), None)

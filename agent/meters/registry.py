"""The supported models. A new one needs only its place in `DRIVERS`, and the rest follows from that."""

import re

from agent.meters.driver import Driver
from agent.meters.echo.driver import EchoDirect, EchoModbus
from agent.meters.us800.driver import Us800
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.us800_4.driver import Us8004
from agent.settings import MeterSettings
from agent.settings.spelling import latin

# A model's first protocol is its default. `scan` probes each address in this order.
DRIVERS: tuple[type[Driver], ...] = (Us800, Us8004, Us8004Dcon, EchoDirect, EchoModbus)

MODELS = {first.model: [driver for driver in DRIVERS if driver.model == first.model] for first in DRIVERS}
GATEWAY_PROBES = tuple(dict.fromkeys(driver.gateway_probe for driver in DRIVERS if driver.gateway_probe))

_LOOK_ALIKES = str.maketrans("хорас", "xopac")


def find_driver(meter: MeterSettings) -> type[Driver] | None:
    """Find the driver for a meter's model and protocol."""
    drivers = MODELS[model] if (model := find_model(meter.model)) else []
    return next((driver for driver in drivers if meter.protocol in (None, driver.protocol)), None)


def find_model(typed: object) -> str | None:
    """Find a model by its name, or by the name on its label, in which Latin and Cyrillic letters may be mixed."""
    if not isinstance(typed, str):
        return None
    if (name := typed.strip().lower()) in MODELS:
        return name
    letters = re.sub(r"[\W_]+", "", latin(typed)).lower().translate(_LOOK_ALIKES)
    for model, (driver, *_) in MODELS.items():
        if driver.model_pattern and re.fullmatch(driver.model_pattern.translate(_LOOK_ALIKES), letters):
            return model
    return None

"""The buses and meters that a configuration describes. Making them touches no port."""

import logging

from agent.bus.bus import Bus
from agent.bus.connector import OpenPort, open_port
from agent.clock import Clock
from agent.meters.info import MeterInfo
from agent.polling.identity import SerialNumbers, under_present_ids
from agent.polling.meter import Meter
from agent.settings import Settings
from agent.util.files import StateFile

log = logging.getLogger(__name__)


class Plant:
    """It begins with what earlier runs learnt of the meters. Only the service stores more, and not the command line."""

    def __init__(self, settings: Settings, clock: Clock | None = None, open_port: OpenPort = open_port) -> None:
        self.settings = settings
        self.clock = clock or Clock(settings.clock.trust_host)
        self.serial_numbers = SerialNumbers(settings)
        self.buses: dict[Bus, list[Meter]] = {}
        self.meters: dict[str, Meter] = {}
        for name, bus_settings in settings.buses.items():
            if ids := [meter_id for meter_id, meter in settings.meters.items() if settings.bus_of(meter) == name]:
                bus = Bus(name, bus_settings, self.clock, open_port)
                self.buses[bus] = [Meter(MeterInfo.of(settings, own), bus, self.serial_numbers) for own in ids]
                self.meters.update((meter.id, meter) for meter in self.buses[bus])
        self._findings = StateFile(settings.state_path("firmware.json"))
        for meter_id, known in under_present_ids(self._findings.read(), settings).items():
            if meter_id in self.meters and isinstance(known, dict):
                self.meters[meter_id].driver.findings.known = known

    def save_findings(self, meter: Meter, news: str) -> None:
        """Log and store what a driver has measured about its meter's firmware."""
        log.info("%s: %s", meter.id, news)
        self._findings.set(meter.id, meter.driver.findings.known)

    def save_renames(self) -> None:
        """Store under the meters' present ids what was learnt under former ones, so that it outlasts `former_id`."""
        self.serial_numbers.save()
        self._findings.write(under_present_ids(self._findings.read(), self.settings))

    def close(self) -> None:
        for bus in self.buses:
            bus.line.close()

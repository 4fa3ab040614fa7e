"""The buses and meters that a configuration describes. Making them touches no port."""

import logging
import threading
from functools import partial

from agent.bus.bus import Bus
from agent.clock import Clock
from agent.polling.identity import SerialNumbers
from agent.polling.meter import Meter
from agent.settings import Settings
from agent.util.files import StateFile

log = logging.getLogger(__name__)


class Plant:
    def __init__(self, settings: Settings, clock: Clock | None = None) -> None:
        self.settings = settings
        self.clock = clock or Clock(settings.clock.trust_host)
        self._serials = SerialNumbers(settings)
        self.buses: dict[Bus, list[Meter]] = {}
        self.meters: dict[str, Meter] = {}
        for name, bus_settings in settings.buses.items():
            ids = [meter_id for meter_id, meter in settings.meters.items() if settings.bus_of(meter) == name]
            if ids:
                bus = Bus(name, bus_settings)
                self.buses[bus] = [Meter(meter_id, settings, bus, self.clock, self._serials) for meter_id in ids]
                self.meters.update((meter.id, meter) for meter in self.buses[bus])
        self._state_file, self._writing = StateFile.of(settings, "firmware"), threading.Lock()
        for meter_id, known in self._state_file.read().items():
            if meter_id in self.meters and isinstance(known, dict):
                self.meters[meter_id].driver.findings.known = known

    def keep_findings(self) -> None:
        """Logs and stores what the drivers measure, and who they meet. The command line only reads that."""
        self._serials.is_keeping = True
        for meter in self.meters.values():
            meter.driver.findings.on_news.append(partial(self._keep, meter))

    def close(self) -> None:
        for bus in self.buses:
            bus.close()

    def _keep(self, meter: Meter, news: str) -> None:
        log.info("%s: %s", meter.id, news)
        with self._writing:
            self._state_file.write(self._state_file.read() | {meter.id: meter.driver.findings.known})

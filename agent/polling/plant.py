"""The buses and meters that a configuration describes. Making them touches no port."""

from agent.bus.bus import Bus
from agent.clock import Clock
from agent.config.schema import Settings
from agent.polling.meter import Meter


class Plant:
    def __init__(self, settings: Settings, clock: Clock | None = None) -> None:
        self.settings = settings
        self.clock = clock or Clock(settings.clock.trust_host)
        self.buses: dict[Bus, list[Meter]] = {}
        self.meters: dict[str, Meter] = {}
        for name, bus_settings in settings.buses.items():
            bus = Bus(name, bus_settings)
            ids = [meter_id for meter_id, meter in settings.meters.items() if settings.bus_of(meter) == name]
            if ids:
                self.buses[bus] = [Meter(meter_id, settings, bus, self.clock) for meter_id in ids]
                self.meters.update((meter.id, meter) for meter in self.buses[bus])

    def close(self) -> None:
        for bus in self.buses:
            bus.close()

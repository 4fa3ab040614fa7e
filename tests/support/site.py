"""The history's parts on a real line and a real ledger, stepped by hand through simulated hours."""

import threading
from types import SimpleNamespace

from agent.history.catch_up import CatchUp
from agent.history.ledger import Ledger
from agent.history.recorder import Recorder
from agent.meters.driver import Ability
from agent.periods import HOUR, hour_start
from agent.polling.plant import Plant


class Site:
    def __init__(self, settings, clock):
        self.plant = Plant(settings, clock)
        self.meter = next(iter(self.plant.meters.values()))
        self.ledger = Ledger(settings)
        self._catch_up = CatchUp([self.meter], self.ledger, settings, threading.Event())
        self._recorder = Recorder([self.meter], self.ledger, threading.Event())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.plant.close()
        self.ledger.database.close()

    def catch_up(self):
        meter, now = self.meter, self.plant.clock.now()
        if Ability.ARCHIVE in meter.driver.abilities:
            self._catch_up.fetch(meter, hour_start(now, meter.zone))
            return
        reading = meter.driver.read_channel(SimpleNamespace(ask=meter.bus.line.exchange), 1)
        for listener in meter.on_reading:
            listener(meter, 1, reading, now)
        self._recorder.save()

    def live(self, hours):
        for _ in range(hours):
            self.plant.clock.advance(HOUR)
            self.catch_up()

    def rows(self, channel=1):
        return list(self.ledger.rows(self.meter, channel, 0))

    def counted(self):
        return sum(row.step or 0 for row in self.rows())

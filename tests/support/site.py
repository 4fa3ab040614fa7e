"""The history's parts on a real ledger, stepped by hand through simulated hours."""

import threading
import time
from types import SimpleNamespace

from agent.bus.bus import Priority
from agent.bus.retry import RetryingLink
from agent.commands.catalogue import COMMANDS
from agent.commands.context import Context
from agent.errors import ExchangeFailure, NoReply
from agent.history.collect.archive_sync import ArchiveSync
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.recorder import HostTime, Recorder
from agent.history.incidents.monitor import IncidentMonitor
from agent.history.rows import as_published
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.history.store.logbook import as_payload
from agent.homeassistant.statistics import StatisticsSync
from agent.meters.driver import Ability
from agent.mqtt.history_feed import HistoryFeed
from agent.periods import HOUR
from agent.polling.plant import Plant
from agent.reports.evidence import Evidence
from agent.reports.page import page_of
from agent.reports.sheet import sheets_of
from tests.support.clocks import instant


class Stopwatch:
    """Monotonic time that jumps along with the simulated hours."""

    def __init__(self, patch):
        self.skipped = 0.0
        polling = ("polling.meter", "polling.device_info", "polling.identity", "polling.vouched_links")
        for module in (
            *polling,
            "history.collect.archive_sync",
            "history.collect.interruptions",
            "history.incidents.monitor",
        ):
            patch.setattr(f"agent.{module}.time", self)
        patch.setattr("agent.bus.line._REST_FACTOR", 0)

    def monotonic(self):
        return time.monotonic() + self.skipped


class Recorded:
    """As much of Home Assistant's recorder as the agent uses, for one statistic."""

    version = (2026, 2)

    def __init__(self):
        self.hours = {}
        self.imported = 0

    def call(self, command, **arguments):
        if command == "recorder/import_statistics":
            if arguments["metadata"]["statistic_id"].endswith("_1"):
                self.imported += len(arguments["stats"])
                self.hours |= {instant(h["start"]): (float(h["state"]), float(h["sum"])) for h in arguments["stats"]}
            return None
        start, end = instant(arguments["start_time"]), instant(arguments.get("end_time", "9000-01-01T00:00Z"))
        hours = sorted(hour for hour in self.hours.items() if start <= hour[0] < end)
        found = [{"start": at * 1000, "state": state, "sum": total} for at, (state, total) in hours]
        return {name: found for name in arguments["statistic_ids"] if found and name.endswith("_1")}

    def bars(self):
        """By the hour's end."""
        bars, before = {}, 0
        for start, (_, total) in sorted(self.hours.items()):
            bars[start + HOUR], before = round(total - before, 6), total
        return bars

    def total(self):
        return round(sum(self.bars().values()), 6)


class Consumers:
    """They outlive the agent."""

    def __init__(self):
        self.home = Recorded()
        self.messages = []
        self.incidents = Subscriber(self)
        self.is_broker_up = self.is_home_up = True

    def deliver(self, meter, payload):
        self.messages += payload["rows"] * self.is_broker_up
        return self.is_broker_up

    def latest_rows(self, channel=1):
        rows = {instant(row["end"]): row for row in self.messages if row["channel"] == channel}
        return {
            end: row for end, row in sorted(rows.items()) if any(row.get(k) is not None for k in ("total", "level"))
        }


class Subscriber:
    """What the two topics of incidents have carried."""

    def __init__(self, consumers):
        self.told, self.open, self._consumers = [], None, consumers

    def show_open(self, meter, incidents):
        self.open = [incident.kind for incident in incidents]

    def deliver(self, meter, incident):
        self.told += [as_payload(incident, meter.name, meter.zone, meter.language)] * self._consumers.is_broker_up
        return self._consumers.is_broker_up


class Site:
    def __init__(self, settings, clock, stopwatch, consumers=None):
        self.plant, self.stopwatch, self.consumers = Plant(settings, clock), stopwatch, consumers or Consumers()
        self.plant.keep_findings()
        self.meter = next(iter(self.plant.meters.values()))
        self.books = Books(Ledger(settings))
        self._stopping = stopping = threading.Event()
        self.bookkeeper = Bookkeeper([self.meter], self.books, stopping)
        self._recorder = Recorder([self.meter], self.books.ledger, HostTime(clock, None), stopping)
        archiving = [self.meter] * (Ability.ARCHIVE in self.meter.driver.abilities)
        self._catch_up = ArchiveSync(archiving, self._recorder, self.bookkeeper, settings, stopping)
        self._feed = HistoryFeed(self.plant.meters, self.bookkeeper, self.consumers.deliver, stopping)
        self._mirror = StatisticsSync(self.plant, self.bookkeeper, stopping)
        self.watch = IncidentMonitor(
            [self.meter], self.books, settings.incidents.after, self.consumers.incidents, stopping
        )
        self._recorder.on_saved.append(self.watch.note_readings)
        self._catch_up.on_fetched.append(self.watch.note_fetch)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    def kill(self):
        self.plant.close()
        self.books.ledger.database.close()

    def stop(self):
        self._stopping.set()
        self._recorder.run()
        self.kill()

    def poll(self):
        """Until the meter is believed, or has fallen silent."""
        link = SimpleNamespace(ask=self._ask)
        try:
            for _ in range(30):
                if not self.meter.poll(link) and not any(guard._doubt for guard in self.meter._filters.values()):
                    break
                self.stopwatch.skipped += 3
            self.meter.device.refresh_if_due(link)
        except ExchangeFailure:
            self.meter.silent_since = self.meter.silent_since or self.stopwatch.monotonic()
            self.meter.set_online(False)
        self.meter.state_changed()

    def _ask(self, exchange):
        """Like the poller, it asks again before it calls a meter silent: a busy machine can delay one reply."""
        try:
            return self.meter.bus.line.exchange(exchange)
        except NoReply:
            if self.meter.silent_since:
                raise
            return self.meter.bus.line.exchange(exchange)

    def work(self):
        self._recorder.save()
        while self._catch_up.work():
            pass
        self.bookkeeper.refresh(self.meter)
        self._feed.deliver_all()
        self.watch.work()
        if self.consumers.is_home_up:
            self._mirror.update(self.consumers.home)

    def step(self, seconds=0):
        self.skip(seconds)
        self.poll()
        self.work()

    def go_to(self, moment):
        self.step(moment - self.plant.clock.now())

    def skip(self, seconds):
        self.plant.clock.advance(seconds)
        self.stopwatch.skipped += seconds

    def live(self, hours):
        """The real time that the steps take does not add up, however slow the machine."""
        start = self.plant.clock.now()
        for hour in range(1, hours + 1):
            self.go_to(start + hour * HOUR)

    def archive(self, **body):
        """The response's data, with the rows of all its parts."""
        meter, settings, rows = self.meter, self.plant.settings, []
        request = COMMANDS["archive"].prepare(meter, settings, {key.rstrip("_"): value for key, value in body.items()})
        link = RetryingLink(meter.bus, meter.id, Priority.COMMAND, 1, threading.Event())
        data = COMMANDS["archive"].run(Context(meter, link, settings, 0, lambda part, _: rows.extend(part)), request)
        return data | {"rows": rows + data["rows"]}

    def sheet(self, span, channel=1):
        return sheets_of(Evidence.read(self.books, self.meter, span, [channel]))[0]

    def page(self, span, channel=1):
        return page_of(self.sheet(span, channel), self.plant.settings)

    def bookings(self, channel=1):
        return list(self.books.bookings((self.meter.id, channel)))

    def rows(self, channel=1):
        return [booking for booking in self.bookings(channel) if as_published(booking)]

    def counted(self):
        """In litres."""
        return self.bookings()[-1].running_total / 1000

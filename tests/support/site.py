"""The real `Service` on a real ledger, with its workers run by hand while a `MovableClock` moves."""

import itertools
import json
import threading

from agent.bus.bus import Priority
from agent.commands.catalogue import COMMANDS
from agent.commands.context import Context
from agent.history.rows import as_published
from agent.periods import HOUR
from agent.reports.evidence import Evidence
from agent.reports.page import page_of
from agent.reports.sheet import sheets_of
from agent.service import Service
from tests.support.consumers import BASE, Consumers, MemoryConnection

# The settings that lead the agent to the stand-in for Home Assistant.
WITH_HOME_ASSISTANT = {"homeassistant": {"discovery": False, "url": "http://127.0.0.1:1", "token": "any"}}
_BETWEEN_POLLS = 3  # seconds, while a meter is in doubt or not yet offline
_MOST_POLLS = 30


class Site:
    """`run_for` lets the agent keep its own schedule. `step` jumps, then polls and lets every job finish its work.

    A job's unexpected error fails the test, unless `allows_bugs` is set. The helpers are about the first meter.
    """

    def __init__(self, settings, clock, open_port, consumers=None):
        self.clock, self.consumers = clock, consumers or Consumers()
        self.connection = MemoryConnection(self.consumers, clock)
        self.service = Service(
            settings,
            clock,
            open_port=open_port,
            connection=self.connection,
            open_home_assistant=self.consumers.home.connect,
        )
        self.plant, self.bookkeeper = self.service.plant, self.service.bookkeeper
        self.books = self.bookkeeper.books
        self.meter = next(iter(self.plant.meters.values()))
        self.history = self.bookkeeper.statuses[self.meter.id]
        self.allows_bugs = False
        self._ids = itertools.count()
        self._is_running = True
        self._polling = [worker for worker in self.service.workers if worker.name.startswith("poll ")]
        self._others = [worker for worker in self.service.workers if worker not in self._polling]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    def kill(self):
        """End as in a power cut, with nothing saved."""
        self._is_running = False
        self.plant.close()
        self.books.ledger.database.close()

    def stop(self):
        if self._is_running:
            self._is_running = False
            self.service.stop()

    def run_for(self, seconds):
        """Let time pass, and run each worker when it is due."""
        end = self.clock.monotonic() + seconds
        while (worker := min(self.service.workers, key=lambda own: own.due_at)).due_at <= end:
            self.clock.sleep(max(0.0, worker.due_at - self.clock.monotonic()))
            self._run(worker)
        self.clock.sleep(max(0.0, end - self.clock.monotonic()))

    def run_until(self, condition, at_most=600):
        """Return the seconds that it took."""
        began = self.clock.monotonic()
        while not condition():
            assert self.clock.monotonic() < began + at_most, f"still false after {at_most} s"
            self.run_for(0.1)
        return self.clock.monotonic() - began

    def step(self, seconds=0):
        self.skip(seconds)
        self.poll()
        self.work()

    def go_to(self, moment):
        self.step(moment - self.clock.now())

    def skip(self, seconds):
        """Let time pass with no job running. Backwards, only the calendar can go."""
        if seconds >= 0:
            self.clock.sleep(seconds)
        else:
            self.clock.advance(seconds)

    def live(self, hours):
        start = self.clock.now()
        for hour in range(1, hours + 1):
            self.go_to(start + hour * HOUR)

    def poll(self):
        """Poll until each meter is believed, or is offline."""
        for _ in range(_MOST_POLLS):
            began, failed_before = self.clock.monotonic(), {own: own.failed_polls for own in self.plant.meters.values()}
            for poller, worker in zip(self.service.pollers.values(), self._polling, strict=True):
                poller.poll_all_next()
                self._run(worker)
            if all(self._is_settled(meter, began, failed) for meter, failed in failed_before.items()):
                return
            self.clock.sleep(_BETWEEN_POLLS)

    def work(self):
        """Run every job but the polls, until none has more to do at this moment."""
        waiting = self._others
        while waiting:
            for worker in waiting:
                self._run(worker)
            waiting = [own for own in self._others if own.is_woken or own.due_at <= self.clock.monotonic()]

    def ask(self, name, meter="m", **body):
        """Send a command as a subscriber would. Return its final response, with the rows of all its parts."""
        request_id, rows = f"t{next(self._ids)}", []
        request = {"id": request_id} | {key.rstrip("_"): value for key, value in body.items()}
        self.connection.receive(f"{BASE}/{meter}/command/{name}", json.dumps(request).encode())
        while True:
            response = self.consumers.responses.get(timeout=300)
            if response.get("id") == request_id and response["status"] != "accepted":
                rows += response.get("data", {}).get("rows", ())
                if response["status"] != "partial":
                    return (
                        response | {"data": response["data"] | {"rows": rows}}
                        if rows and "data" in response
                        else response
                    )

    def archive(self, **body):
        """The data of an `archive` command with its exact numbers, and with the rows of all its parts."""
        meter, settings, rows = self.meter, self.plant.settings, []
        request = COMMANDS["archive"].prepare(meter, settings, {key.rstrip("_"): value for key, value in body.items()})
        link = meter.link(Priority.COMMAND, 1, threading.Event())
        data = COMMANDS["archive"].run(Context(meter, link, settings, 0, lambda part, _: rows.extend(part)), request)
        return data | {"rows": rows + data["rows"]}

    def state(self, meter="m"):
        return self.consumers.state(f"{meter}/state")

    def sheet(self, span, channel=1):
        return sheets_of(Evidence.read(self.books, self.meter.info, span, [channel], self.clock.now()))[0]

    def page(self, span, channel=1):
        return page_of(self.sheet(span, channel), self.plant.settings)

    def bookings(self, channel=1):
        return list(self.books.bookings((self.meter.id, channel)))

    def rows(self, channel=1):
        return [booking for booking in self.bookings(channel) if as_published(booking)]

    def counted(self):
        """In litres."""
        return self.bookings()[-1].running_total / 1000

    def _is_settled(self, meter, since, failed_before):
        if meter.failed_polls > failed_before:
            return not meter.is_online
        ages = [meter.age_of(channel) for channel in meter.info.channels]
        is_fresh = all(age is not None and age <= self.clock.monotonic() - since for age in ages)
        return is_fresh and not meter.has_doubts

    def _run(self, worker):
        worker.run_once()
        statuses = self.bookkeeper.statuses.values()
        owners = (self.service, *statuses, *self.plant.meters.values())
        bugs = [text for own in owners for text in own.troubles.messages() if getattr(text, "key", "") == "warning.bug"]
        assert self.allows_bugs or not bugs, bugs

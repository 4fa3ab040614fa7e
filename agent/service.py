"""The running agent: its parts, wired together, and their threads."""

import threading
import time
from collections.abc import Callable

from agent.clock import Clock
from agent.commands.dispatcher import Dispatcher
from agent.history.collect.archive_sync import ArchiveSync
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.recorder import HostTime, Recorder
from agent.history.incidents.monitor import IncidentMonitor
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.homeassistant.discovery_publisher import DiscoveryPublisher
from agent.meters.driver import Ability
from agent.mqtt.client.connection import Connection
from agent.mqtt.command_topics import accept_commands
from agent.mqtt.history_feed import HistoryFeed
from agent.mqtt.states import IncidentTopics, StatePublisher
from agent.mqtt.topics import Topics
from agent.polling.meter import Meter
from agent.polling.plant import Plant
from agent.polling.poller import Poller
from agent.settings import Settings, WebSettings
from agent.util.files import StateFile
from agent.util.strict_json import encode

_STOP_TIMEOUT = 2.0


class Service:
    def __init__(self, settings: Settings, clock: Clock | None = None) -> None:
        self.plant = Plant(settings, clock)
        self.plant.keep_findings()
        self._settings = settings
        self._topics = Topics(settings.mqtt.base_topic)
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._worth_waiting_for: list[threading.Thread] = []
        self._on_fetched: list[Callable[[Meter, float], None]] = []
        self._connection = Connection(settings.mqtt)
        self._ledger = Ledger(settings)
        self._dispatcher = Dispatcher(self.plant)
        self._bookkeeper = Bookkeeper(list(self.plant.meters.values()), Books(self._ledger), self._stopping)
        self._services: dict[str, Callable[[], bool]] = {"broker": lambda: self._connection.is_connected}
        self._add_thread("mqtt", self._connection.run)
        self._wire_home_assistant()
        self._publisher = StatePublisher(self.plant, self._connection)
        self._wire_commands()
        self._watch = self._wire_incidents()
        self._wire_history()
        self._pollers = [Poller(bus, meters, self._stopping) for bus, meters in self.plant.buses.items()]
        for bus, poller in zip(self.plant.buses, self._pollers, strict=True):
            self._add_thread(f"poll {bus.name}", poller.run, wait_for=True)
        self._add_thread("agent state", self._publish_agent_state)
        if settings.web:
            self._wire_page(settings.web)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def is_advancing(self) -> bool:
        return all(poller.is_advancing() for poller in self._pollers)

    def stop(self) -> None:
        deadline = time.monotonic() + _STOP_TIMEOUT
        self._stopping.set()
        self._watch.note_readings()  # or it would sleep on for a second
        self._dispatcher.stop(_STOP_TIMEOUT)
        for thread in self._worth_waiting_for:
            thread.join(max(0.0, deadline - time.monotonic()))
        for meter in self.plant.meters.values():
            meter.set_online(False)
        self._connection.close()
        if not any(thread.is_alive() for thread in self._worth_waiting_for):
            self.plant.close()
        self._ledger.database.retire()

    def _wire_commands(self) -> None:
        accept_commands(self._connection, self._topics, self.plant.meters, self._dispatcher)
        self._dispatcher.on_end.append(self._publisher.publish_last_command)
        if self._settings.clock.auto_sync:
            from agent.commands.auto_sync import AutoSync

            auto_sync = AutoSync(self._dispatcher, StateFile.of(self._settings, "auto-sync"))
            for meter in self.plant.meters.values():
                meter.on_state.append(auto_sync.consider)

    def _wire_incidents(self) -> IncidentMonitor:
        meters, topics = list(self.plant.meters.values()), IncidentTopics(self._connection, self._topics)
        watch = IncidentMonitor(meters, self._bookkeeper.books, self._settings.incidents.after, topics, self._stopping)
        self._on_fetched.append(watch.note_fetch)
        self._add_thread("incidents", watch.run, wait_for=True)
        if self._settings.reports.monthly:
            from agent.reports.monthly import MonthlyReports

            reports = MonthlyReports(self.plant, self._bookkeeper, self._announce_report, self._stopping)
            self._on_fetched.append(lambda meter, began: reports.wake(meter))
            watch.on_saved.append(reports.wake)
            self._add_thread("reports", reports.run)
        return watch

    def _wire_history(self) -> None:
        meters, bookkeeper = self.plant.meters, self._bookkeeper
        state_file = None if self._settings.clock.trust_host else StateFile.of(self._settings, "host-clock")
        host_time = HostTime(self.plant.clock, state_file)
        self._services["clock"] = host_time.is_trusted
        recorder = Recorder(list(meters.values()), self._ledger, host_time, self._stopping)
        recorder.on_saved += [bookkeeper.wake, self._watch.note_readings]
        self._add_thread("recorder", recorder.run, wait_for=True)
        for bus, on_bus in self.plant.buses.items():
            if archiving := [meter for meter in on_bus if Ability.ARCHIVE in meter.driver.abilities]:
                catch_up = ArchiveSync(archiving, recorder, bookkeeper, self._settings, self._stopping)
                catch_up.on_fetched += self._on_fetched
                self._add_thread(f"catch up {bus.name}", catch_up.run, wait_for=True)
        unconfirmed, gets_through = StateFile.of(self._settings, "unconfirmed"), self._connection.gets_through
        feed = HistoryFeed(meters, bookkeeper, self._deliver_history, self._stopping, unconfirmed, gets_through)
        self._add_thread("history topic", feed.run)
        self._add_thread("bookkeeper", bookkeeper.run)

    def _wire_home_assistant(self) -> None:
        if self._settings.homeassistant.discovery:
            announcer = DiscoveryPublisher(
                self.plant, self._connection, StateFile.of(self._settings, "discovery"), self._stopping
            )
            self._add_thread("discovery", announcer.run)
        if self._settings.homeassistant.url:
            from agent.homeassistant.statistics import StatisticsSync

            mirror = StatisticsSync(self.plant, self._bookkeeper, self._stopping)
            self._services["home_assistant"] = mirror.is_well
            self._add_thread("statistics", mirror.run)

    def _wire_page(self, settings: WebSettings) -> None:
        from agent.web.plant_view import PlantView

        view = PlantView(self.plant, self._bookkeeper, self._watch.open_incidents, self._services)

        def serve() -> None:
            from agent.web import server  # in its thread, so that the first readings do not wait for its libraries

            server.serve(view, settings, self._stopping)

        self._add_thread("page", serve)

    def _deliver_history(self, meter: Meter, payload: dict[str, object]) -> bool:
        return self._connection.deliver(self._topics.history(meter.id), encode(payload), self._stopping)

    def _announce_report(self, meter: Meter, payload: dict[str, object]) -> None:
        self._connection.retain(self._topics.report(meter.id), encode(payload), must_verify=True)

    def _publish_agent_state(self) -> None:
        every = min(max(self._settings.interval, 1.0), 60.0)
        self._publisher.publish_agent_state()
        while not self._stopping.wait(every):
            self._publisher.publish_agent_state()

    def _add_thread(self, name: str, work: Callable[[], None], *, wait_for: bool = False) -> None:
        thread = threading.Thread(target=work, name=name, daemon=True)
        self._threads.append(thread)
        if wait_for:
            self._worth_waiting_for.append(thread)

"""The running agent: every part, every connection between two parts, and every background job.

The parts do not know each other's receivers. Whatever happens in one because of another is connected here.
"""

import threading
import time
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

from agent.bus.connector import OpenPort, open_port
from agent.clock import Clock
from agent.commands.dispatcher import Dispatcher
from agent.config.note_watcher import NoteWatcher
from agent.history.collect.archive_sync import ArchiveSync
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.collect.host_time import HostTime
from agent.history.collect.recorder import Recorder
from agent.history.incidents.monitor import IncidentMonitor
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.history.store.losses import LossWarnings
from agent.history.store.orphans import OrphanLog
from agent.homeassistant.discovery import birth_topics, config_topic
from agent.homeassistant.discovery_publisher import SETTLE, DiscoveryPublisher
from agent.meters.driver import Ability
from agent.mqtt.client.connection import Connection
from agent.mqtt.command_topics import CommandTopics
from agent.mqtt.history_feed import HistoryFeed
from agent.mqtt.publisher import Publisher
from agent.mqtt.states import IncidentTopics, StatePublisher
from agent.mqtt.topics import Topics
from agent.polling.identity import under_present_ids
from agent.polling.plant import Plant
from agent.polling.poller import Poller
from agent.settings import Settings, WebSettings
from agent.util.files import StateFile
from agent.util.troubles import Troubles
from agent.util.worker import Job, Worker

if TYPE_CHECKING:
    from agent.homeassistant.api import OpenHomeAssistant
    from agent.web.server import PageServer

_STOP_TIMEOUT = 2.0
# The seconds for which a job lets more news come in, so that one write or one look serves it all.
_GATHER_READINGS, _GATHER_HOURS, _GATHER_REPORT = 1.0, 1.0, 2.0


class Service:
    """The agent for one configuration. What is optional is imported only when it is on.

    The arguments after the settings are the agent's whole outside world. A test may replace any of them.
    """

    def __init__(
        self,
        settings: Settings,
        clock: Clock | None = None,
        *,
        open_port: OpenPort = open_port,
        connection: Connection | None = None,
        open_home_assistant: "OpenHomeAssistant | None" = None,
    ) -> None:
        self.plant = plant = Plant(settings, clock, open_port)
        self.troubles = Troubles("agent")
        self.workers: list[Worker] = []
        self._settings = settings
        self._meters = list(plant.meters.values())
        self._stopping = threading.Event()
        self._awaited_at_stop: list[Worker] = []  # those that use a port or write to the ledger
        self._health: dict[str, Callable[[], bool]] = {}  # by the name of a part that the page shows

        self._topics = Topics(settings.mqtt.base_topic)
        self._connection = connection or Connection(settings.mqtt, plant.clock)
        self._publisher = Publisher(self._connection, plant.clock)
        self.bookkeeper = Bookkeeper([meter.info for meter in self._meters], Books(Ledger(settings, plant.clock)))
        self._states = StatePublisher(plant, self.bookkeeper.statuses, self.troubles, self._connection)
        self._dispatcher = Dispatcher(plant)
        incident_topics = IncidentTopics(self._connection, self._publisher, self._topics)
        trust_file = None if settings.clock.trust_host else self._state_file("host-clock")
        self._host_time = HostTime(plant.clock, trust_file)
        self._incidents = IncidentMonitor(
            self._meters, self.bookkeeper, self._host_time, settings.incidents.after, incident_topics
        )
        self._notes = NoteWatcher(settings, [meter.info for meter in self._meters], self.troubles)
        self._archive_syncs: list[ArchiveSync] = []
        self.pollers = {bus: Poller(bus, meters, self._stopping) for bus, meters in plant.buses.items()}

        self._wire_broker()
        if settings.homeassistant.discovery:
            self._wire_discovery()
        self._wire_polls()
        self._wire_states()
        self._wire_commands()
        self._wire_history()
        if settings.homeassistant.url:
            self._wire_statistics(open_home_assistant)
        if settings.reports.monthly:
            self._wire_monthly_reports()
        if settings.web:
            self._wire_page(settings.web)

    def start(self) -> None:
        for worker in self.workers:
            worker.start()

    def is_advancing(self) -> bool:
        """Whether every bus is still being polled."""
        return all(poller.is_advancing() for poller in self.pollers.values())

    def stop(self) -> None:
        """End all work, save the last readings, and tell the broker that the meters are offline."""
        deadline = time.monotonic() + _STOP_TIMEOUT  # Threads end in real time, whatever the clock.
        self._stopping.set()
        for worker in self.workers:
            worker.stop()
        self._dispatcher.stop(_STOP_TIMEOUT)
        have_ended = [worker.join(deadline - time.monotonic()) for worker in self._awaited_at_stop]
        for meter in self._meters:
            meter.set_online(False)
        self._connection.close()
        if all(have_ended):
            self.plant.close()
        self.bookkeeper.books.ledger.database.retire()

    def _wire_broker(self) -> None:
        worker = self._add_worker("broker", self._connection.run)
        self._connection.connected.connect(worker.end_trouble)
        self._health["broker"] = lambda: self._connection.is_connected

    def _wire_discovery(self) -> None:
        settings, connection = self._settings, self._connection
        discovery = DiscoveryPublisher(self.plant, connection, self._state_file("discovery"), self._stopping)
        worker = self._add_worker("discovery", discovery.run, gather=SETTLE, is_due=False)
        discovery.has_work.connect(worker.wake)
        connection.connected.connect(worker.wake)
        connection.subscribe(config_topic(settings, "+"), 0, discovery.note_config)
        for topic in birth_topics(settings):
            connection.subscribe(topic, 0, discovery.note_birth)
        for meter in self._meters:
            meter.state_changed.connect(discovery.announce_meter)
        discovery.announce_all()

    def _wire_polls(self) -> None:
        for bus, poller in self.pollers.items():
            self._add_worker(f"poll {bus.name}", poller.run, is_awaited=True)
        self.plant.save_renames()
        self.plant.serial_numbers.changed.connect(self.plant.serial_numbers.save)
        for meter in self._meters:
            meter.driver.findings.changed.connect(partial(self.plant.save_findings, meter))

    def _wire_states(self) -> None:
        states = self._states
        for meter in self._meters:
            meter.reading_taken.connect(states.publish_reading)
            meter.availability_changed.connect(states.publish_availability)
            meter.state_changed.connect(states.publish_state)
            history = self.bookkeeper.statuses[meter.id]
            for signal in (meter.troubles.changed, history.troubles.changed, history.advanced):
                signal.connect(partial(states.publish_state, meter))
            states.publish_availability(meter)  # A crash may have left it "online".
        if not self._settings.homeassistant.discovery:  # Discovery clears them once its entities have moved.
            self._connection.connected.connect(states.clear_former_topics)
        self.troubles.changed.connect(self._add_worker("agent state", states.publish_agent_state).wake)

    def _wire_commands(self) -> None:
        commands = CommandTopics(self._connection, self._publisher, self._topics, self.plant.meters, self._dispatcher)
        self._connection.subscribe(
            self._topics.command("+", "+"),
            1,
            commands.receive,
            stored_under=commands.each_meter,
            never_replayed=commands.each_write,
        )
        self._dispatcher.ended.connect(self._states.publish_last_command)
        if self._settings.clock.auto_sync:
            from agent.commands.auto_sync import AutoSync

            auto_sync = AutoSync(self._dispatcher, self._state_file("auto-sync"))
            for meter in self._meters:
                meter.state_changed.connect(auto_sync.consider)

    def _wire_history(self) -> None:
        """Readings and archives go into the ledger. From there they go on to the books, incidents and the topic."""
        settings, bookkeeper, incidents = self._settings, self.bookkeeper, self._incidents
        self._health["clock"] = self._host_time.is_trusted
        recorder = Recorder(self._meters, bookkeeper.books.ledger, self._host_time)
        unconfirmed = self._state_file("unconfirmed")
        unconfirmed.write(under_present_ids(unconfirmed.read(), settings))
        feed = HistoryFeed(bookkeeper, self._publisher, self._topics, unconfirmed, self.troubles)

        recording = self._add_worker(
            "recorder", recorder.run, gather=_GATHER_READINGS, at_stop=recorder.finish, is_awaited=True
        )
        booking = self._add_worker("bookkeeper", bookkeeper.run)
        feeding = self._add_worker("history topic", feed.run)
        monitoring = self._add_worker("incidents", incidents.run, is_awaited=True)

        for meter in self._meters:
            meter.reading_taken.connect(recorder.note_reading)
            meter.state_changed.connect(recorder.note_poll)
            meter.availability_changed.connect(recorder.end_trails)
        recorder.has_unsaved.connect(recording.wake)
        bookkeeper.changed.connect(feed.changes.put, feeding.wake, incidents.note_booked, monitoring.wake)
        self._connection.connected.connect(feeding.wake)
        # An empty message clears a retained topic. Unlike `clear`, this waits for a broker that is not there yet.
        incidents.abandoned.connect(lambda meter_id: self._connection.retain(self._topics.incidents(meter_id), b""))
        self._wire_repairs(recorder, booking)

        for bus, meters in self.plant.buses.items():
            if archiving := [meter for meter in meters if meter.info.has(Ability.ARCHIVE)]:
                sync = ArchiveSync(archiving, recorder, bookkeeper, settings, self._stopping)
                recorder.saved.connect(sync.note_readings)
                sync.fetched.connect(incidents.note_fetch, monitoring.wake)
                sync.cut_short.connect(bookkeeper.note_observations, booking.wake)
                self._add_worker(f"archives {bus.name}", sync.run, is_awaited=True)
                self._archive_syncs.append(sync)
        recorder.saved.connect(bookkeeper.note_observations, booking.wake, incidents.note_readings, monitoring.wake)
        self._add_worker("unclaimed history", OrphanLog(bookkeeper.books.ledger, settings).run)
        self._add_worker("notes", self._notes.run)
        self._notes.changed.connect(bookkeeper.note_observations, booking.wake)

    def _wire_repairs(self, recorder: Recorder, booking: Worker) -> None:
        """After damage to the ledger, the books are made again and the warnings say what was lost."""
        bookkeeper, database = self.bookkeeper, self.bookkeeper.books.ledger.database
        of_meters = {meter_id: status.troubles for meter_id, status in bookkeeper.statuses.items()}
        losses = LossWarnings(self._settings, self.troubles, of_meters)
        database.repaired.connect(bookkeeper.note_repair, booking.wake, losses.refresh)
        recorder.saved.connect(losses.refresh)
        losses.refresh()

        def doubt_after_a_bug(troubles: Troubles) -> None:
            if any(getattr(message, "key", None) == "warning.bug" for message in troubles.messages()):
                database.doubt()  # A flipped bit in a row looks like a bug to the job that reads it.

        for troubles in (self.troubles, *of_meters.values()):
            troubles.changed.connect(partial(doubt_after_a_bug, troubles))

    def _wire_statistics(self, open_home_assistant: "OpenHomeAssistant | None") -> None:
        from agent.homeassistant.api import HomeAssistant
        from agent.homeassistant.statistics import StatisticsSync

        statistics = StatisticsSync(
            self._settings, self.bookkeeper, self.plant.clock, open_home_assistant or HomeAssistant, self.troubles
        )
        worker = self._add_worker(
            "statistics", statistics.run, gather=_GATHER_HOURS, at_stop=statistics.disconnect, is_due=False
        )
        self.bookkeeper.changed.connect(statistics.changes.put, worker.wake)
        self._health["home_assistant"] = statistics.is_well

    def _wire_monthly_reports(self) -> None:
        from agent.reports.monthly import MonthlyReports

        reports = MonthlyReports(self._settings, self.bookkeeper, self.plant.clock, self.troubles, self._stopping)
        worker = self._add_worker("reports", reports.run, gather=_GATHER_REPORT, is_due=False)
        self.bookkeeper.changed.connect(reports.changes.put, worker.wake)
        self._notes.changed.connect(reports.note_notes, worker.wake)
        self._incidents.saved.connect(reports.note_news, worker.wake)
        for sync in self._archive_syncs:
            sync.fetched.connect(lambda meter_id, began: reports.note_news(meter_id), worker.wake)
        reports.written.connect(self._states.publish_report)

    def _wire_page(self, settings: WebSettings) -> None:
        from agent.web.plant_view import PlantView

        view = PlantView(self.plant, self.bookkeeper, self._incidents.open_incidents, self._health, self.troubles)
        self.bookkeeper.changed.connect(view.changes.put)

        @cache
        def server() -> "PageServer":
            from agent.web.server import PageServer  # In its own thread, the libraries hold up no first reading.

            return PageServer(view, settings)

        def serve() -> float:
            page_server = server()
            worker.end_trouble()
            return page_server.run()

        worker = self._add_worker("page", serve)

    def _add_worker(
        self,
        name: str,
        job: Job,
        *,
        gather: float = 0.0,
        at_stop: Callable[[], None] | None = None,
        is_due: bool = True,
        is_awaited: bool = False,
    ) -> Worker:
        worker = Worker(name, job, self.plant.clock, self.troubles, gather=gather, at_stop=at_stop, is_due=is_due)
        self.workers.append(worker)
        if is_awaited:
            self._awaited_at_stop.append(worker)
        return worker

    def _state_file(self, subject: str) -> StateFile:
        return StateFile(self._settings.state_path(f"{subject}.json"))

"""A plant whose mishaps a test tells in order, and whose owner then looks at every view."""

import re
import shlex
from datetime import UTC, datetime
from decimal import Decimal

from agent.history.store.logbook import Logbook
from agent.naming import statistic_id
from agent.periods import HOUR, Period, to_instant, to_iso, to_stamp
from agent.reports.footnotes import CommandLine
from agent.reports.span import Span
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.consumers import BASE
from tests.support.visitor import ServerlessPages

FLOW = 6.66  # m³/h
_AFTER_THE_TURN = 0.5  # seconds
_ARCHIVE_DUE = 10  # seconds after the turn
_FAR = 2**40


def settings_of(kind, channels=(1,), weight=0.001, **more):
    if kind == "echo":
        return echo(**more)
    return {"us800": us800, "us800-4": us800_4, "dcon": dcon}[kind](1, channels, weight, **more)


class Story:
    """Times are local: "10-04 12:30" is in 2026. The world and the host have a clock each."""

    def __init__(self, wire, site, monkeypatch, start, zone=UTC, **overrides):
        self.zone, self.consumers = zone, site.consumers
        self.world, self.host = MovableClock(self.at(start)), MovableClock(self.at(start))
        self.line, self.running, self.settings = wire(), None, None
        self.overrides = {"web": {}, "timezone": str(zone), "interval": 30, "days": 0} | overrides
        self._site, self._pages = site, ServerlessPages(monkeypatch)

    def at(self, time):
        if not isinstance(time, str):
            return time
        return to_instant(datetime.fromisoformat(time if time[4] == "-" else f"2026-{time}"), self.zone)

    def meter(self, kind, serial=None, *, flows=(FLOW,), weight=0.001, installed="2025-01-01 00:00", **more):
        """Make a meter that answers whenever it has power and is on the line."""
        model = {"echo": SimulatedEcho, "us800": SimulatedUs800}.get(kind, SimulatedUs8004)
        if serial and kind != "us800":
            more["serial"] = str(serial) if kind == "echo" else serial
        if kind == "dcon":
            more["dcon"] = True
        more["outages"] = [(self.at(start), self.at(end)) for start, end in more.get("outages", ())]
        pipes = [Pipe(flow, weight=weight) for flow in flows]
        meter = model(pipes=pipes, clock=self.world, zone=self.zone, installed=self.at(installed), **more)
        meter.frame_silence, answer = 0, meter.answer
        meter.answer = lambda request: answer(request) if meter.has_power(self.world.now()) else None
        return meter

    def fit(self, *meters):
        self.line.meters = list(meters)

    def start(self, settings=None, **overrides):
        """Start the agent, or restart it. What is not given stays as it was."""
        self.settings, self.overrides = settings or self.settings, self.overrides | overrides
        self.running = self._site(self.line, self.settings, clock=self.host, **self.overrides)

    def stop(self):
        self.running.stop()
        self.running = None

    def kill(self):
        self.running.kill()
        self.running = None

    def jump(self, time):
        """Go to a time at once, and poll there if the agent runs."""
        self.world.sleep(max(0, self.at(time) + _AFTER_THE_TURN - self.world.now()))
        if self.running:
            self.running.step()
            if self.world.now() % HOUR < _ARCHIVE_DUE:
                self.running.skip(_ARCHIVE_DUE - self.world.now() % HOUR)
                self.running.work()

    def live(self, time):
        """Go to a time with a poll at each turn of the hour."""
        while (turn := (self.world.now() // HOUR + 1) * HOUR) < self.at(time):
            self.jump(turn)
        self.jump(time)

    def watch(self, time):
        """Go to a time with the agent on its own schedule."""
        self.running.run_for(self.at(time) - self.world.now())

    def passed(self, meter, start, end, channel=1):
        counts = meter.metered(channel, self.at(end)) - meter.metered(channel, self.at(start))
        return counts * meter.pipes[channel - 1].weight

    def span(self, first, last, period=Period.DAY):
        return Span.of_days(*(to_stamp(self.at(f"{day} 12:00"), self.zone).date() for day in (first, last)), period)

    def page(self, first, last, channel=1):
        return self.running.page(self.span(first, last), channel)

    def words(self, first, last, channel=1):
        """All that the sheet of these days says beside its figures."""
        page = self.page(first, last, channel)
        remarks = [row[-1] for row in (*page.periods.rows, page.periods.total, *page.incidents.rows)]
        return " ".join(filter(None, (*page.alerts, *remarks, *page.notes)))

    def printed_notes(self, first, last, channel=1):
        """The notes that the commands on the sheet would add."""
        commands = [
            shlex.split(line)[3:] for line in self.page(first, last, channel).notes if type(line) is CommandLine
        ]
        pairs = [zip(words[::2], words[1::2], strict=True) for words in commands]
        return [{key[2:].replace("-", "_"): _typed(value) for key, value in own} for own in pairs]

    def add_notes(self, *notes):
        self.start(self.settings | {"notes": [*self.settings.get("notes", ()), *notes]})

    def incidents(self):
        return Logbook(self.running.books.ledger).incidents(self.running.meter.id, -_FAR, _FAR)

    def visit(self, path):
        return self._pages.visitor().page(path)

    def total(self, first, last, channel=1):
        """The m³ of these days, once every view has given the same and a rebuild has changed nothing."""
        views = self.views(first, last, channel)
        assert len(set(views.values())) == 1, views
        self.check_a_rebuild(channel)
        return float(views["sheet"])

    def views(self, first, last, channel=1):
        running, span = self.running, self.span(first, last)
        start, end = span.instants(self.zone)
        meter_id, asked = running.meter.id, {"from_": to_iso(start, UTC), "to": to_iso(end, UTC), "channels": [channel]}
        bars = self.consumers.home.bars(statistic_id(BASE, meter_id, channel))
        sent = {instant(row["end"]): row for row in self.consumers.messages if row["channel"] == channel}
        views = {
            "sheet": running.page(span, channel).periods.total[3],
            "hourly sheet": sum(
                row[3] or 0 for row in running.page(span._replace(period=Period.HOUR), channel).periods.rows
            ),
            "Home Assistant": sum(bar for at, bar in bars.items() if start < at <= end),
            "topic": sum(_volume(row) for at, row in sent.items() if start < at <= end),
            "page": sum(self._on_the_page(day, channel) for day in span.edges(self.zone)[:-1]),
        }
        for period in ("hour", "day"):
            views[f"archive by the {period}"] = sum(map(_volume, running.archive(period=period, **asked)["rows"]))
        return {name: round(Decimal(volume or 0), 4) for name, volume in views.items()}

    def check_a_rebuild(self, channel=1):
        running = self.running
        bookings = running.bookings(channel)
        with running.books.ledger.database.transaction(writing=True) as db:
            db.executescript("DELETE FROM books; DELETE FROM bookings")
        for meter_id in running.plant.meters:
            running.bookkeeper.note_observations(meter_id)
        running.work()
        assert running.bookings(channel) == bookings

    def _on_the_page(self, day, channel):
        date = to_stamp(day, self.zone).date()
        text = self.visit(f"/meters/{self.running.meter.id}?period=hour&at={date}").text
        total = re.search(rf"(?:Channel {channel}\. |(?<!\d\. ))Volume, m³ Total (-?[\d.]+)", text)
        return Decimal(total[1]) if total else 0


def _typed(value):
    """An option's value as the configuration file would hold it."""
    return int(value) if value.isdigit() else float(value) if re.fullmatch(r"\d+\.\d+", value) else value


def _volume(row):
    return row.get("booked", row.get("volume")) or 0
